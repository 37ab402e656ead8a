"""Finding cycles, sets and places among frames that each carry their own tag.

Skip frames have been taken out of every array here. A *code* is a tag's index in `TAGS`. A *tick*
counts frames in time, with the skipped and the lost ones. A *group* is a set's number, and the
frames of one set follow each other.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, about
from ...tags import MAX_CYCLE_LENGTH, MOST_PAIRS, SKIP, complete_tags, paper_order, probes_of
from .plan import Integers

TAGS = (*paper_order(MOST_PAIRS, halves=True), *paper_order(MOST_PAIRS, halves=False), SKIP)
CODES = {tag: code for code, tag in enumerate(TAGS)}

Codes = NDArray[np.uint8]
Cycle = tuple[str, ...]

_SAMPLE_SETS = 500
_FEWER = 0.9  # a pair with less than this share of the others' frames was not in every set
_MOST_SKIPS_PER_FRAME = 10


def encode(cycle: Cycle) -> bytes:
    """Return the codes of a cycle's frames."""
    return bytes(CODES[tag] for tag in cycle if tag != SKIP)


def check_tags(found: Collection[str], path: Path, sequence: Cycle | None = None) -> Cycle:
    """Return the tags that a set needs, if those found can make one and fit the `sequence`."""
    with about(path):
        needed = complete_tags(found, of_frames=True)
    if sequence and set(sequence) - {SKIP} != set(needed):
        raise contradiction(sequence, needed, path)
    return needed


def mixed_pairs(one: int, other: int, path: Path) -> InputError:
    """Return the error for a recording whose sets differ in their number of pairs."""
    return InputError(
        f"mixed numbers of pairs: some sets have {one} pairs of probes, and others {other}",
        "Check that every file was given. Otherwise reduce each kind apart, and combine the images",
        path,
    )


def check_every_pair(frames: Mapping[str, int], cycle: Cycle, path: Path) -> None:
    """Refuse frames, counted by tag, among which the last pairs are missing from many sets."""
    probes = probes_of(cycle)
    sets = {x: [n / cycle.count(t) for t, n in frames.items() if t[0] == x] for x in probes}
    usual = min(sets["1"] + sets["2"])
    # One set may be cut short by the end of the recording.
    if few := [x for x in probes if max(sets[x]) < min(_FEWER * usual, usual - 1)]:
        raise mixed_pairs(len(probes) - len(few), len(probes), path)


def contradiction(sequence: Cycle, found: Cycle, path: Path) -> InputError:
    """Return the error for a sequence that the files' own tags contradict."""
    given, tags = (",".join(c if len(c) <= 30 else (*c[:30], "...")) for c in (sequence, found))
    return InputError(
        f"the sequence is given as {given}, but the file's tags say {tags}",
        "Leave out `sequence`, or write new tags with 'cdisan tag --replace'",
        path,
    )


def untimed(cycle: Cycle) -> Cycle:
    """Return a cycle's tags in the paper's order, without skip frames."""
    return tuple(TAGS[code] for code in sorted(encode(cycle)))


def starts_of(group: NDArray) -> Integers:
    """Return the index at which each group begins."""
    return np.flatnonzero(np.concatenate(([True], group[1:] != group[:-1]))[: len(group)])


def usual_cycle(code: Codes, group: NDArray, tick: Integers, needed: Cycle) -> Cycle | None:
    """Return the commonest order of tags in complete groups, with x where the ticks leave gaps."""
    edges = [*starts_of(group)[: _SAMPLE_SETS + 1].tolist(), len(code)]
    spans = [
        (a, b) for a, b in pairwise(edges[: _SAMPLE_SETS + 1]) if b - a <= MAX_CYCLE_LENGTH
        and set(code[a:b].tobytes()) == set(encode(needed))
    ]  # fmt: skip
    if not spans:
        return None
    contents = Counter(bytes(sorted(code[a:b].tobytes())) for a, b in spans)
    # Lost frames shorten a set, so of two that are equally common the longer is the usual one.
    content = max(contents, key=lambda content: (contents[content], len(content)))
    if 2 * contents[content] < len(spans):
        return needed
    spans = [(a, b) for a, b in spans if bytes(sorted(code[a:b].tobytes())) == content]
    order, offsets = Counter(
        (code[a:b].tobytes(), tuple((tick[a:b] - tick[a]).tolist())) for a, b in spans
    ).most_common(1)[0][0]
    periods = (int((tick[b] - tick[a]) // (group[b] - group[a])) for a, b in spans if b < len(code))
    pauses = Counter(period - offsets[-1] - 1 for period in periods if period > offsets[-1])
    pause = min(pauses, key=lambda pause: (-pauses[pause], pause), default=int(tick[0]))
    longest = min(MAX_CYCLE_LENGTH, _MOST_SKIPS_PER_FRAME * len(order))
    if any(b <= a for a, b in pairwise(offsets)) or offsets[-1] >= longest:
        return tuple(TAGS[code] for code in order)
    pause = pause if 0 <= pause < longest - offsets[-1] else 0
    cycle = [SKIP] * (offsets[-1] + 1 + pause)
    for offset, tag in zip(offsets, order, strict=True):
        cycle[min(pause, max(0, int(tick[0]))) + offset] = TAGS[tag]
    return tuple(cycle)


def places(code: Codes, group: NDArray, cycle: Cycle) -> tuple[Integers, bool]:
    """Return each frame's place, and whether the sets of usual length keep the cycle's order.

    The n-th frame of a tag in a set takes the n-th place of that tag, and any others the last.
    """
    starts = starts_of(group)
    sizes = np.diff(starts, append=len(code))
    key = np.repeat(np.arange(len(starts)), sizes) * len(TAGS) + code
    order = np.argsort(key, kind="stable")
    firsts = starts_of(key[order])
    rank = np.empty(len(code), np.int64)
    rank[order] = np.arange(len(code)) - np.repeat(firsts, np.diff(firsts, append=len(code)))
    in_cycle = np.array([CODES[tag] for tag in cycle])
    counts = np.bincount(in_cycle, minlength=len(TAGS))
    by_tag = np.argsort(in_cycle, kind="stable")
    place = by_tag[(np.cumsum(counts) - counts)[code] + np.minimum(rank, counts[code] - 1)]
    backwards = np.diff(place, prepend=-1) < 0
    backwards[starts] = False
    return place, not backwards[np.repeat(sizes == len(encode(cycle)), sizes)].any()


def _beginning(cycle: bytes, code: bytes) -> bytes:
    """Turn a cycle so that it begins where the recording's sets do."""
    turns = [cycle[i:] + cycle[:i] for i in range(len(cycle))]
    state = [TAGS[tag].rstrip("ab") for tag in cycle]
    # A set does not begin between the halves, or the repeats, of one state.
    whole = [turn for i, turn in enumerate(turns) if state[i] != state[i - 1]]
    earliest = min(whole, key=lambda turn: (turn[0] != code[0], code.find(turn) % (len(code) + 1)))
    if earliest[0] == code[0] and code.endswith(earliest):
        return earliest
    for turn in whole:
        probes = [TAGS[tag][0] for tag in turn]
        if probes == sorted(probes):
            return turn  # The unprobed state, then each probe in turn, as in the paper.
    return earliest


def _fixed_cycle(code: Codes, needed: Cycle) -> Cycle | None:
    """Return the cycle that some frames repeat, or None if their order is not fixed."""
    size = len(needed)
    text = code.tobytes()
    entries = starts_of(code)[1:]
    # Cutting at the rarest tag gives whole cycles, even if other tags come twice in each.
    counts = np.bincount(code[entries], minlength=len(TAGS))
    anchor = min(encode(needed), key=lambda tag: counts[tag])
    pieces = Counter(text[a:b] for a, b in pairwise(entries[code[entries] == anchor].tolist()))
    whole = [piece for piece in pieces if len(set(piece)) == size]
    cycle = max(whole, key=lambda piece: (pieces[piece], len(piece)), default=b"")
    usual = bool(cycle) and 2 * pieces[cycle] > pieces.total()
    chunks = {text[i : i + size] for i in range(0, len(text) - size + 1, size)}
    if chunks and all(len(set(chunk)) == size for chunk in chunks):
        if len(chunks) == 1 and not usual:
            cycle = next(iter(chunks))
        elif not (usual and len(cycle) == size and all(chunk in cycle * 2 for chunk in chunks)):
            return None
    elif not usual:
        # Many lost frames, or a short recording: most neighbours still follow the cycle.
        cycle = cycle or text[: next((i for i in entries.tolist() if text[i] == text[0]), None)]
        follows = {(cycle * 2)[i : i + 2] for i in range(len(cycle))}
        strays = sum(text[i : i + 2] not in follows for i in range(len(text) - 1))
        if len(set(cycle)) < size or 6 * strays > len(text):
            return None
    if len(cycle) > MAX_CYCLE_LENGTH:
        return None
    return tuple(TAGS[tag] for tag in _beginning(cycle, text))


def repeated_cycle(code: Codes, needed: Cycle, sequence: Cycle | None, path: Path) -> Cycle | None:
    """Return the sequence given, unless the frames plainly repeat another; else their own cycle."""
    found = _fixed_cycle(code, needed)
    if sequence and found and encode(sequence) not in code.tobytes():
        raise contradiction(sequence, found, path)
    return sequence or found


def find_sets(code: Codes, lost: Integers, mjd: NDArray, cycle: Cycle) -> Integers:
    """Return the index at which each whole cycle begins. `lost` frames came before each frame."""
    pattern = encode(cycle)
    size = len(pattern)
    matches = re.finditer(re.escape(pattern), code.tobytes())
    starts = np.array([match.start() for match in matches], dtype=np.int64)
    members = starts[:, None] + np.arange(size)
    # The tags cannot show a loss of exactly whole cycles, but the counter or the times can.
    good = lost[members[:, 1:]].sum(axis=1) < size
    steps = np.diff(mjd[members], axis=1)
    if len(starts) > 2 and (steps > 0).all():
        usual = np.median(steps, axis=0)
        good &= (steps - usual).max(axis=1) < 0.9 * usual.sum()
    return starts[good]
