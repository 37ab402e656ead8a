"""Limits on what a file may claim, well above real use.

They are checked before memory is set aside, so that a damaged header is refused at once. The limit
on the length of a sequence is `cdisan_reduce.tags.MAX_CYCLE_LENGTH`.
"""

MAX_FRAME_PIXELS = 8192 * 8192
MAX_HEADER_CARDS = 100_000
MAX_HDUS = 1_000_000
MAX_TILE_BYTES = 512 << 20
MAX_TABLE_BYTES = 1 << 30

# What a gzip file may expand to after its last HDU.
MAX_TRAILING_BYTES = 1 << 20

# A header that claims this many times the frames in its file is damaged rather than cut short,
# unless a whole cube of the same recording is as long.
MAX_CLAIM_RATIO = 100

# A larger step of a frame counter is not a count of lost frames.
MAX_COUNTER_STEP = 1 << 31
