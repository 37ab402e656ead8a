"""The inner loop: one pass over a batch adds to every sum of every pixel.

The frame is cut into tiles. For each cohort of sets a tile is decoded into scratch space that fits
the second-level cache. Then each vector of pixels is checked for outliers and summed over the
cohort in registers, in double precision, and only the cohort's totals go to memory. Meanwhile the
next cohort is prefetched, so that the arithmetic hides the wait for it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..jit import compiled
from .decoding import LANES, Encoding, Frames, decode
from .outliers import all_clear, clean_pixel
from .simd import (
    DOUBLE,
    INDEX,
    REGISTERS,
    SINGLE,
    WIDTH,
    Memory,
    Register,
    Vector,
    intrinsic,
    loop,
    prefetch,
)
from .sums import LEVELLED, Terms, evaluate, level_power, table

COHORT_SETS = 32
TILE = 256
_SLOTS_PER_TILE = 14  # sets of more tags get narrower tiles, which still fit the cache
_SUMS_PER_LOOP = REGISTERS - 4  # the other registers hold their factors
_AHEAD = 4  # frames between the one being decoded and the one asked for
_LINES = 1 + WIDTH // 4  # cache lines of the next cohort to ask for, while one register is filled


class Schedule(NamedTuple):
    """How a batch's sets are grouped.

    Attributes
    ----------
    cohort : ndarray
        Index of the first set of each cohort, and the number of sets last.
    floor : float
        The smallest step that can count as a cosmic ray.
    window : ndarray
        For each set, the earlier of the two time windows that cover it.
    weight : ndarray
        For each set, its weight in the later window.
    extra : ndarray
        For each set, its level less 1, and the inverse of its level less 1. The levelled sums get
        only this excess over the plain ones, so steady light costs nothing.
    """

    cohort: NDArray[np.int64]
    floor: float
    window: NDArray[np.int64]
    weight: NDArray[np.float64]
    extra: NDArray[np.float64]


class Totals(NamedTuple):
    """What the kernel adds to. The last axis is the pixel, padded to whole vectors.

    Attributes
    ----------
    sums : ndarray
        Shape (sums, pixels).
    windows : ndarray
        Shape (windows, windowed sums, pixels). ``i0`` is counted from `origin` here, so that a
        pedestal costs single precision nothing.
    dark, origin : ndarray
        Levels of the unprobed frames.
    flags : ndarray
        DQ bits.
    """

    sums: NDArray[np.float64]
    windows: NDArray[np.float32]
    dark: NDArray[np.float64]
    origin: NDArray[np.float64]
    flags: NDArray[np.uint32]


def _groups(names: tuple[str, ...], windowed: tuple[str, ...]) -> list[list[str]]:
    """Share the sums among loops. A windowed sum takes two registers."""
    groups: list[list[str]] = [[]]
    used = 0
    for name in sorted(names, key=lambda name: name not in windowed):
        used += 2 if name in windowed else 1
        if used > _SUMS_PER_LOOP:
            groups.append([])
            used = 2 if name in windowed else 1
        groups[-1].append(name)
    return groups


@intrinsic(prefer_literal=True)
def _add_sets(typing: Any, slots: Any, corrected: Any, wide: Any, where: Any) -> Any:
    """Add some sets, all between the same two windows, to the totals of `WIDTH` pixels."""
    if not all(isinstance(flag, types.Literal) for flag in (slots, corrected, wide)):
        return None
    count, extras = slots.literal_value, corrected.literal_value
    halves = count % 2 == 0
    sums = table(count // (2 if halves else 1) // 2, halves, extras)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        scratch, valid, weight, extra, dark, origin, total, window, stride, sets, lines = (
            cgutils.unpack_tuple(builder, args[3])
        )
        frames = Memory(builder, scratch, DOUBLE if wide.literal_value else SINGLE, WIDTH)
        valid, dark, origin, total = (
            Memory(builder, address, DOUBLE, WIDTH) for address in (valid, dark, origin, total)
        )
        window = Memory(builder, window, SINGLE, WIDTH)
        weight = builder.inttoptr(weight, DOUBLE.as_pointer())
        lines = builder.inttoptr(lines, INDEX.as_pointer())
        zero = Vector.filled(builder, DOUBLE(0), WIDTH)

        # The terms are worked out once, and each loop reads back the few that it needs.
        space = cgutils.alloca_once(builder, zero.value.type, COHORT_SETS * (count + 1))
        kept = Memory(builder, builder.ptrtoint(space, INDEX), DOUBLE, WIDTH)

        def place(index: ir.Value, term: int) -> ir.Value:
            return builder.add(builder.mul(index, INDEX((count + 1) * WIDTH)), INDEX(term * WIDTH))

        with loop(builder, sets) as index:
            first = builder.mul(index, INDEX(count * LANES))
            values = [frames[builder.add(first, INDEX(k * LANES))] for k in range(count)]
            used = valid[builder.mul(index, INDEX(LANES))]
            terms: list[Vector] = []
            numbers = Terms.of([v.to(DOUBLE) for v in values], used, dark[0]).map(
                lambda term: terms.append(term) or len(terms) - 1  # type: ignore[func-returns-value]
            )
            for number, term in enumerate(terms):
                kept[place(index, number)] = term

        def shares_of(index: ir.Value) -> dict[str, Vector]:
            return evaluate(numbers.map(lambda term: kept[place(index, term)]), extras)

        def add_to_total(name: str, register: Register) -> None:
            row = builder.mul(stride, INDEX(sums.names.index(name)))
            total[row] = total[row] + register.get()

        groups = _groups(sums.plain, sums.windowed)
        for number, group in enumerate(groups):
            plain = {name: Register(zero) for name in group}
            later = {name: Register(zero) for name in group if name in sums.windowed}
            with loop(builder, sets) as index:
                for k in range(number, _LINES, len(groups)):
                    line = builder.add(builder.mul(index, INDEX(_LINES)), INDEX(k))
                    prefetch(builder, builder.load(builder.gep(lines, [line])))
                shares = shares_of(index)
                ramp = builder.load(builder.gep(weight, [index]))
                for name, register in plain.items():
                    register.add(shares[name])
                for name, register in later.items():
                    register.add(shares[name] * ramp)

            for name, register in plain.items():
                add_to_total(name, register)
            after = {name: register.get() for name, register in later.items()}
            before = {name: plain[name].get() - after[name] for name in later}
            for side, parts in enumerate((before, after)):
                if "i0" in parts:
                    parts["i0"] = parts["i0"] - parts["n"] * origin[0]
                for name, part in parts.items():
                    plane = side * len(sums.windowed) + sums.windowed.index(name)
                    row = builder.mul(stride, INDEX(plane))
                    window[row] = window[row] + part.to(SINGLE)

        with builder.if_then(builder.icmp_signed("!=", extra, INDEX(0))):
            extra = builder.inttoptr(extra, DOUBLE.as_pointer())
            for group in _groups(sums.levelled, ()):
                levelled = {name: Register(zero) for name in group}
                with loop(builder, sets) as index:
                    shares = shares_of(index)
                    both = builder.gep(extra, [builder.mul(index, INDEX(2))])
                    for name, register in levelled.items():
                        factor = builder.gep(both, [INDEX(int(level_power(name) < 0))])
                        register.add(shares[name] * builder.load(factor))
                for name, register in levelled.items():
                    add_to_total(LEVELLED + name, register)

    return types.void(slots, corrected, wide, types.UniTuple(types.int64, 11)), generate


@intrinsic
def _at(typing: Any, array: Any, index: Any) -> Any:
    """Return the address of an element of a contiguous array."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(builder.gep(data, [args[1]]), INDEX)

    return types.int64(array, types.int64), generate


@register_jitable(inline="always")
def _list_lines(lines: NDArray, frames: NDArray, offset: int, size: int) -> None:
    """List the cache lines of `size` bytes at `offset` in some frames, as far as there is room."""
    each = (size + 63) // 64
    for index in range(min(len(frames), len(lines) // each)):
        start, row = frames[index] + offset, lines[index * each : (index + 1) * each]
        for k in range(each):
            row[k] = start + 64 * k


class Workspace(NamedTuple):
    """One thread's scratch space."""

    scratch: NDArray
    valid: NDArray[np.float64]
    work: NDArray[np.float64]
    spare: NDArray[np.float64]
    lines: NDArray[np.int64]


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> NDArray:
    """Return zeros that begin on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def workspace(slots: int, wide: bool) -> Workspace:
    """Make one thread's scratch space, in double precision if `wide`."""
    vectors = TILE // LANES // (2 if wide else 1) // -(-slots // _SLOTS_PER_TILE)
    # The spare slot keeps the vectors from falling into the same few cache sets.
    shape = (vectors, COHORT_SETS * slots + 1, LANES)
    valid = aligned_zeros((COHORT_SETS, LANES), np.float64)
    valid[:] = 1
    scratch = aligned_zeros(shape, np.float64 if wide else np.float32)
    lines = np.zeros(vectors * LANES // WIDTH * COHORT_SETS * _LINES, np.int64)
    return Workspace(scratch, valid, np.zeros((3, COHORT_SETS)), np.zeros(LANES), lines)


@cache
def kernel(slots: int, corrected: bool, wide: bool) -> Callable[..., int]:
    """Return the compiled pass for a number of tags, with or without extra sums and double scratch.

    N pairs have ``2 N + 1`` tags, or twice as many with halves. So an even number means halves.

    The result takes the frames, their encoding, a `Schedule`, the `Totals`, a `Workspace` and a
    range of pixels that begins on a whole vector. It returns the number of cosmic-ray hits.
    """

    def add(
        frames: Frames,
        encoding: Encoding,
        schedule: Schedule,
        totals: Totals,
        space: Workspace,
        begin: int,
        end: int,
    ) -> int:
        scratch, valid, work, spare, lines = space
        address, slot, share, _ = frames
        cohort, floor, window, weight, extra = schedule
        sums, windows, dark, origin, flags = totals
        tile, step, stride = len(scratch) * LANES, scratch.shape[1] * LANES, sums.shape[1]
        places, order = len(slot), address.reshape(-1)
        plane, hits = windows.shape[1] * stride, 0
        for left in range(begin, end, tile):
            width, offset = min(tile, end - left), left * encoding.size
            for b in range(len(cohort) - 1):
                first, sets = cohort[b], cohort[b + 1] - cohort[b]
                for i in range(sets):
                    for j in range(places):
                        frame = (first + i) * places + j
                        ahead = order[min(frame + _AHEAD, len(order) - 1)] + offset
                        start = (i * slots + slot[j]) * LANES
                        onto = j > 0 and slot[j] == slot[j - 1]
                        pixels = order[frame] + offset, ahead, width, start, step
                        decode(encoding, scratch, pixels, share[j], onto, spare)

                if b + 2 < len(cohort):
                    coming, later = order[cohort[b + 1] * places : cohort[b + 2] * places], offset
                else:
                    coming = order[cohort[0] * places : cohort[1] * places]
                    later = offset + tile * encoding.size
                _list_lines(lines, coming, later, width * encoding.size)
                asked, steady = 0, True
                for i in range(first, first + sets):
                    steady &= extra[i, 0] == 0

                for v in range((width + LANES - 1) // LANES):
                    pixel = left + v * LANES
                    clear = all_clear(slots, scratch, v * step, sets, floor)
                    if not clear:
                        values = scratch[v, : sets * slots].reshape(sets, slots, LANES)
                        for lane in range(min(LANES, end - pixel)):
                            own = values[:, :, lane]
                            bits, found = clean_pixel(own, valid[:, lane], floor, work)
                            flags[pixel + lane] |= bits
                            hits += found
                    i = 0
                    while i < sets:
                        k, run = window[first + i], 1
                        if k == window[first + sets - 1]:
                            run = sets - i
                        while i + run < sets and window[first + i + run] == k:
                            run += 1
                        for h in range(0, LANES, WIDTH):
                            where = (
                                _at(scratch, v * step + i * slots * LANES + h),
                                _at(valid, i * LANES + h),
                                _at(weight, first + i),
                                0 if steady else _at(extra, 2 * (first + i)),
                                _at(dark, pixel + h),
                                _at(origin, pixel + h),
                                _at(sums, pixel + h),
                                _at(windows, k * plane + pixel + h),
                                stride,
                                run,
                                _at(lines, asked),
                            )
                            asked += run * _LINES
                            _add_sets(slots, corrected, wide, where)
                        i += run
                    if not clear:
                        valid[:] = 1.0
        return hits

    add.__qualname__ = f"add_{slots}_{corrected:d}{wide:d}"
    # Without reference counts, which cost a fifth of the time; the loop allocates nothing.
    return compiled(add, _nrt=False)
