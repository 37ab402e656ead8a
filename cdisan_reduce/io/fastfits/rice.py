"""A Rice decoder for many tiles in one call (FITS standard 4.0, section 10.4.1).

Astropy decodes one tile per Python call, and the usual tile is one row of a frame.

A tile begins with its first pixel in full. Each block of pixels then has a code k + 1, and for each
pixel the difference from the one before, folded to be non-negative: its high part in unary, then k
low bits. Code 0 means a block of equal pixels, and the highest code differences in full.
"""

from collections.abc import Callable

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...jit import compiled

# By bytes per pixel: the bits in a block's code, and the code for differences in full.
_CODES = {1: (3, 7), 2: (4, 15), 4: (5, 26)}
_U = np.uint64


@intrinsic
def _leading_zeros(_context, _word):  # type: ignore[no-untyped-def]
    def build(_context, builder, _signature, args):  # type: ignore[no-untyped-def]
        return builder.ctlz(args[0], ir.Constant(ir.IntType(1), 0))

    return numba.uint64(numba.uint64), build


@intrinsic
def _load_big_endian(_context, _address):  # type: ignore[no-untyped-def]
    def build(_context, builder, _signature, args):  # type: ignore[no-untyped-def]
        pointer = builder.inttoptr(args[0], ir.IntType(64).as_pointer())
        word = builder.load(pointer, align=1)
        return builder.bswap(word) if np.little_endian else word

    return numba.uint64(numba.uint64), build


@numba.njit(inline="always")
def _peek(address: np.uint64, last: np.uint64, bit: np.uint64) -> np.uint64:
    """Return 57 bits or more from `bit` on, at the top of a word, never reading beyond `last`."""
    return _load_big_endian(address + min(bit >> _U(3), last)) << (bit & _U(7))  # type: ignore


@compiled
def _decode(
    heap: NDArray[np.uint8],
    begin: NDArray[np.int64],
    end: NDArray[np.int64],
    edges: NDArray[np.int64],
    settings: tuple[int, int, int, int],
    out: NDArray,
) -> bool:
    """Decode tile i into ``out[edges[i]:edges[i + 1]]``. The heap ends with 8 spare bytes."""
    block, bits, code_bits, full = _U(settings[0]), _U(settings[1]), _U(settings[2]), settings[3]
    address, last = _U(heap.ctypes.data), _U(len(heap) - 8)
    for tile in range(len(begin)):
        bit, limit = _U(8 * begin[tile]), _U(8 * end[tile])
        value = _peek(address, last, bit) >> (_U(64) - bits)
        bit += bits
        here, stop = _U(edges[tile]), _U(edges[tile + 1])
        while here < stop:
            code = _peek(address, last, bit) >> (_U(64) - code_bits)
            bit += code_bits
            block_end = min(here + block, stop)
            low = code - _U(1)
            word, left = _U(0), _U(0)
            while here < block_end:
                if code == 0:
                    folded = _U(0)
                elif code >= full:
                    folded = _peek(address, last, bit) >> (_U(64) - bits)
                    bit += bits
                else:
                    high = _leading_zeros(word)  # type: ignore
                    skipped = _U(0)
                    while high + code > left:
                        word, left = _peek(address, last, bit), _U(57)
                        high = _leading_zeros(word)  # type: ignore
                        if high + code > left:
                            if bit > limit:
                                return False
                            bit += _U(24)
                            skipped += _U(24)
                    used = high + code
                    # The top bits are the 1 that ends the unary part, and the low part.
                    folded = (word >> (_U(64) - used)) + ((high + skipped - _U(1)) << low)
                    word <<= used
                    left -= used
                    bit += used
                value += (folded >> _U(1)) ^ (_U(0) - (folded & _U(1)))
                out[here] = value
                here += _U(1)
        if bit > limit:
            return False
    return True


def decode_tiles(
    heap: NDArray[np.uint8],
    begin: NDArray[np.int64],
    end: NDArray[np.int64],
    tile: tuple[int, int, int],
    block: int,
    bytepix: int,
    out: NDArray,
    restore: Callable[[NDArray, NDArray], NDArray] | None = None,
) -> bool:
    """Decode the tiles ``heap[begin[i]:end[i]]``, which cover `out`; tell if all were whole.

    `restore` takes the integers and the tiles' edges among them, and returns their true values.
    """
    starts = [np.arange(0, length, size) for length, size in zip(out.shape, tile, strict=True)]
    sizes = [np.diff(s, append=length) for s, length in zip(starts, out.shape, strict=True)]
    pixels = np.multiply.outer(np.multiply.outer(sizes[0], sizes[1]), sizes[2])
    edges = np.concatenate(([0], np.cumsum(pixels)))
    dtype = np.dtype("u1" if bytepix == 1 else f"i{bytepix}")
    in_order = tile[2] == out.shape[2] and (tile[0] == 1 or tile[1] == out.shape[1])
    direct = in_order and out.dtype == dtype
    flat = out.reshape(-1) if direct else np.empty(out.size, dtype)
    spare = np.concatenate((heap, np.zeros(8, np.uint8)))
    if not _decode(spare, begin, end, edges, (block, 8 * bytepix, *_CODES[bytepix]), flat):
        return False
    if restore:
        flat = restore(flat, edges)
    if not in_order:
        for index, corner in enumerate(np.ndindex(pixels.shape)):
            part = out[tuple(slice(i * n, (i + 1) * n) for i, n in zip(corner, tile, strict=True))]
            part[...] = flat[edges[index] : edges[index + 1]].reshape(part.shape)
    elif not direct:
        out[...] = flat.reshape(out.shape)
    return True
