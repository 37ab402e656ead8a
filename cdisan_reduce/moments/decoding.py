"""Turning stored pixels of any type and byte order into floating-point vectors.

BLANK becomes NaN, and a saturated value becomes infinity.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..sets import STORED_TYPES, SetBatch
from ..tags import needed_tags
from .simd import DOUBLE, INDEX, SINGLE, Memory, Vector, intrinsic, loop, prefetch

LANES = 16
_FIT_SINGLE = STORED_TYPES[:5]


class Encoding(NamedTuple):
    """How to read a batch's pixels: ``value = (stored ^ flip) * scale + zero``."""

    kind: int
    size: int
    swap: bool
    flip: int
    has_blank: bool
    blank: int
    scale: float
    zero: float
    saturation: float


class Frames(NamedTuple):
    """A batch as the kernel takes it.

    Attributes
    ----------
    address : ndarray
        Where each frame begins in memory, shape (sets, places), without skip frames.
    slot : ndarray
        For each place, its tag's index among those that a set needs. Equal slots are neighbours.
    share : ndarray
        For each place, its weight in the mean of the frames with its tag.
    pixels : int
        Pixels in a frame.
    """

    address: NDArray[np.int64]
    slot: NDArray[np.int64]
    share: NDArray[np.float64]
    pixels: int


def encoding_of(batch: SetBatch, saturation: float | None) -> Encoding:
    """Describe a batch's pixels. An integer type's highest value always counts as saturated."""
    dtype = batch.buffers[0].dtype
    code, bits = f"{dtype.kind}{dtype.itemsize}", 8 * dtype.itemsize
    flip, zero = 0, batch.bzero
    if dtype.kind == "i" and batch.bscale == 1 and zero == 2 ** (bits - 1):
        # Adding 2**63 in floating point would round away the low bits.
        code, flip, zero = f"u{dtype.itemsize}", -(2 ** (bits - 1)), 0.0
    has_blank = batch.blank is not None and dtype.kind != "f"
    return Encoding(
        kind=STORED_TYPES.index(code),
        size=dtype.itemsize,
        swap=not dtype.isnative,
        flip=flip,
        has_blank=has_blank,
        blank=int(batch.blank or 0) if has_blank else 0,
        scale=float(batch.bscale),
        zero=float(zero),
        saturation=float(batch.saturated_from(saturation)),
    )


def addresses_of(batch: SetBatch, places: list[int] | NDArray) -> NDArray[np.int64]:
    """Return where the frames at some places of each set begin in memory."""
    starts = np.array([buffer.ctypes.data for buffer in batch.buffers])
    steps = np.array([buffer.strides[0] for buffer in batch.buffers])
    lengths = np.array([len(buffer) for buffer in batch.buffers])
    source, row = batch.source[:, places], batch.row[:, places]
    kinds = {(buffer.dtype, buffer.shape[1:]) for buffer in batch.buffers}
    whole = all(buffer[:1].flags.c_contiguous for buffer in batch.buffers)
    if len(kinds) > 1 or not whole or ((row < 0) | (row >= lengths[source])).any():
        raise ValueError("the batch refers to frames that its buffers do not hold")
    return np.ascontiguousarray(starts[source] + steps[source] * row, dtype=np.int64)


def frames_of(batch: SetBatch) -> Frames:
    """Lay a batch out for the kernel. The batch must outlive the result."""
    tags = needed_tags(batch.cycle)
    pairs = sorted((tags.index(tag), j) for j, tag in enumerate(batch.cycle) if tag in tags)
    slot, places = np.array(pairs, dtype=np.int64).T.copy()
    share = 1.0 / np.bincount(slot)[slot]
    return Frames(addresses_of(batch, places), slot, share, batch.shape[0] * batch.shape[1])


def exact_in_single(encoding: Encoding, frames: Frames) -> bool:
    """Tell whether single precision holds every decoded value without rounding."""
    code = STORED_TYPES[encoding.kind]
    whole = encoding.zero.is_integer() and abs(encoding.zero) < (1 if code == "f4" else 2**23)
    return code in _FIT_SINGLE and encoding.scale == 1 and whole and bool(frames.share.min() == 1)


def _read(builder: ir.IRBuilder, address: ir.Value, code: str, how: Any, real: ir.Type) -> Vector:
    word = ir.IntType(8 * int(code[1]))
    words = ir.VectorType(word, LANES)
    raw = Memory(builder, address, word, LANES)[0].value
    if word.width > 8:
        name = f"llvm.bswap.v{LANES}i{word.width}"
        swap = cgutils.get_or_insert_function(builder.module, ir.FunctionType(words, [words]), name)
        raw = builder.select(how.swap, builder.call(swap, [raw]), raw)
    if code[0] == "f":
        stored = ir.VectorType(SINGLE if code == "f4" else DOUBLE, LANES)
        return Vector(builder, builder.bitcast(raw, stored)).to(real)

    flip, blank = (
        Vector.filled(builder, builder.trunc(scalar, word), LANES).value
        for scalar in (how.flip, how.blank)
    )
    convert = builder.sitofp if code[0] == "i" else builder.uitofp
    value = Vector(builder, convert(builder.xor(raw, flip), ir.VectorType(real, LANES)))
    checked = Vector.filled(builder, how.has_blank, LANES).value
    missing = builder.and_(builder.icmp_unsigned("==", raw, blank), checked)
    return value.where(Vector(builder, missing), np.nan)


@intrinsic
def _decode_vectors(typing: Any, encoding: Any, out: Any, where: Any, share: Any, onto: Any) -> Any:
    """Decode `count` vectors into ``out[start::step]``, and prefetch as many at `ahead`.

    `where` is ``(source, ahead, count, start, step)``.
    """
    real = DOUBLE if out.dtype == types.float64 else SINGLE
    codes = STORED_TYPES if real == DOUBLE else _FIT_SINGLE

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        how = Encoding(*cgutils.unpack_tuple(builder, args[0]))
        array, where, share, onto = args[1:]
        source, ahead, count, start, step = cgutils.unpack_tuple(builder, where)
        data = context.make_array(out)(context, builder, array).data
        target = Memory(builder, builder.ptrtoint(data, INDEX), real, LANES)
        for kind, code in enumerate(codes):
            chosen = builder.icmp_signed("==", how.kind, INDEX(kind))
            with builder.if_then(chosen), loop(builder, count) as index:
                offset = builder.mul(index, INDEX(LANES * int(code[1])))
                prefetch(builder, builder.add(ahead, offset))
                value = _read(builder, builder.add(source, offset), code, how, real)
                value = value * how.scale + how.zero
                value = value.where(value >= how.saturation, np.inf)
                place = builder.add(start, builder.mul(index, step))
                if real == DOUBLE:
                    before = target[place]
                    kept = builder.select(onto, before.value, before.like(0).value)
                    value = value * share + Vector(builder, kept)
                target[place] = value

    where = types.UniTuple(types.int64, 5)
    return types.void(encoding, out, where, types.float64, types.boolean), generate


@intrinsic
def _copy_bytes(typing: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        to, origin = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, to, origin, args[2], 1)

    return types.void(types.int64, types.int64, types.int64), generate


@register_jitable(inline="always")
def decode(
    encoding: Encoding, out: NDArray, where: tuple, share: float, onto: bool, spare: NDArray
) -> None:
    """Decode a run of pixels into vectors `step` apart, added `onto` what is there or not.

    `where` is ``(source, ahead, pixels, start, step)``: the run's address, that of one to prefetch,
    its length, and its place in `out`. A last, partial vector goes through `spare` (`LANES` zeros),
    so nothing is read past the run.
    """
    source, ahead, pixels, start, step = where
    whole, rest = divmod(pixels, LANES)
    _decode_vectors(encoding, out, (source, ahead, whole, start, step), share, onto)
    if rest:
        copy = np.int64(spare.ctypes.data)
        _copy_bytes(copy, source + whole * LANES * encoding.size, rest * encoding.size)
        _decode_vectors(encoding, out, (copy, copy, 1, start + whole * step, step), share, onto)
