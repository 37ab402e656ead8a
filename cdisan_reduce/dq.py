"""Bits of the ``DQ`` extension. Those that JWST also has keep its values."""

DO_NOT_USE = 1
"""The pixel is masked."""

SATURATED = 2
"""At least one set was left out because a frame was saturated here."""

OUTLIER = 16
"""At least one set was left out as a cosmic-ray hit."""

DROPOUT = 128
"""At least one set was left out because a frame held NaN, infinity or BLANK here."""

NON_SCIENCE = 512
"""The probes do not reach the pixel, or it lies outside the field."""

DEAD = 1024
"""The bad-pixel map, the dark or the flat rules the pixel out."""

HOT = 2048
"""The dark current is too high."""
