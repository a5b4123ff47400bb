"""Rows in *segments*: a row is cut into one for each lane, and vector j holds pixel j of each.

With four lanes:

    the row    0 1 2 | 3 4 5 | 6 7 8 | 9 10 11

    vector 0   0 3 6 9
    vector 1   1 4 7 10
    vector 2   2 5 8 11

A pixel's neighbours then lie in the same lane of the next vectors, so no load straddles two.
Going from one form to the other is a transposition.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.compiler import c_function, call, helper
from mssim_torch.runtime.cpu.emitting import (
    I64,
    Builder,
    Memory,
    Typed,
    Typing,
    Value,
    emit_joined,
    emit_shuffle,
    typed,
)
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import array_at

# What whole squares leave of a row is transposed in pieces this long. No segment is shorter.
# Four floats are 16 bytes, within which every processor shuffles cheaply.
PIECE = 4


class PlainRows(NamedTuple):
    """Rows whose pixels lie side by side, in a tensor or in scratch memory."""

    address: Address  # of a flat array
    extent: int  # its size
    table: Address  # of an int64 for each lane: where in a row its segment starts
    first: int  # where in the array the first row starts
    pitch: int  # from row to row


@helper
def transpose_rows(
    function: Address, plain: PlainRows, scratch: Floats, to: int, rise: int, rows: int, length: int
) -> None:
    """Call a `transposer`, for `rows` rows whose segments are `length` long.

    In scratch, the first row's vectors start at `to`, and each other row's `rise` further on.
    """
    in_plain = (plain.address, plain.extent, plain.table, plain.first, plain.pitch)
    in_scratch = (np.int64(scratch.ctypes.data), scratch.size, to, rise)
    call(function, in_plain + in_scratch + (rows, length))


@cache
def transposer(dtype: torch.dtype, inward: bool, step: int) -> Address:
    """A function for `transpose_rows` that cuts rows into segments, or not `inward`, joins them.

    In scratch, a row's vectors lie `step` vectors apart.
    """
    real = STORAGE[dtype]
    lanes = VECTOR_BYTES // dtype.itemsize
    piece = min(PIECE, lanes)
    apart = step * lanes

    def transpose(
        address: Address,
        extent: int,
        table: Address,
        at: int,
        pitch: int,
        memory: Address,
        size: int,
        to: int,
        rise: int,
        rows: int,
        length: int,
    ) -> None:
        """Whole squares of lanes × lanes first, then pieces. The last overlaps the one before."""
        plain = array_at(address, extent, real)
        scratch = array_at(memory, size, real)
        starts = array_at(table, lanes, np.int64)
        in_squares = length & -lanes
        for _ in range(rows):
            for j in range(0, in_squares, lanes):
                _move(plain, starts, scratch, _Move(at + j, to + j * apart, apart), lanes, inward)
            for first in range(in_squares, length, piece):
                j = first if first + piece <= length else length - piece
                _move(plain, starts, scratch, _Move(at + j, to + j * apart, apart), piece, inward)
            at += pitch
            to += rise

    return c_function(transpose, dtype, inward, step)


class _Move(NamedTuple):
    pixel: int  # where the first lies in the plain array, but for its segment's start
    vector: int  # where the first lies in scratch
    apart: int  # from vector to vector


@intrinsic(prefer_literal=True)
def _move(
    _: Typing,
    plain: types.Array,
    starts: types.Array,
    scratch: types.Array,
    move: types.BaseNamedTuple,
    count: types.Literal,
    inward: types.Literal,
) -> Typed:
    """Move `count` pixels of every segment of a row to as many vectors, or not `inward`, back."""
    width = count.literal_value

    def emit(
        builder: Builder, plain: Memory, starts: Memory, scratch: Memory, move: _Move, *_: Value
    ) -> None:
        """Choose the way for that count and direction."""

        def pixels_of(lane: int) -> Value:
            start = builder.extract_element(starts.load(I64(lane), 1), I64(0))
            return plain.pointer(builder.add(move.pixel, start), width)

        def vector(k: int) -> Value:
            index = builder.add(move.vector, builder.mul(move.apart, I64(k)))
            return scratch.pointer(index, plain.lanes)

        if width == plain.lanes:
            source, target = (pixels_of, vector) if inward.literal_value else (vector, pixels_of)
            _emit_square(builder, source, target, plain.lanes)
        elif inward.literal_value:
            _emit_pieces_inward(builder, pixels_of, vector, plain.lanes)
        else:
            _emit_pieces_outward(builder, vector, pixels_of, plain.lanes)

    return typed(types.void(plain, starts, scratch, move, count, inward), emit)


_Pointers: TypeAlias = Callable[[int], Value]  # to each lane's pixels, or to each vector


def _emit_square(builder: Builder, source: _Pointers, target: _Pointers, lanes: int) -> None:
    """Transpose as many vectors as there are lanes: within pieces, and then the pieces."""
    side = min(PIECE, lanes)
    vectors = [builder.load(source(k), align=1) for k in range(lanes)]
    groups = [_emit_transposed(builder, vectors[k : k + side]) for k in range(0, lanes, side)]
    for k in range(side):
        column = [group[k] for group in groups]
        for _ in range(len(groups).bit_length() - 1):  # each round parts even and odd pieces
            column = [
                emit_shuffle(builder, a, b, (n for n in range(2 * lanes) if n // side % 2 == odd))
                for odd in (0, 1)
                for a, b in zip(column[::2], column[1::2], strict=True)
            ]
        vectors[k::side] = column
    for k, vector in enumerate(vectors):
        builder.store(vector, target(k), align=1)


def _emit_pieces_inward(builder: Builder, source: _Pointers, target: _Pointers, lanes: int) -> None:
    groups = [
        [builder.load(source(lane), align=1) for lane in range(k, lanes, PIECE)]
        for k in range(PIECE)
    ]
    joined = [emit_joined(builder, group) for group in groups]
    for k, vector in enumerate(_emit_transposed(builder, joined)):
        builder.store(vector, target(k), align=1)


def _emit_pieces_outward(
    builder: Builder, source: _Pointers, target: _Pointers, lanes: int
) -> None:
    vectors = [builder.load(source(k), align=1) for k in range(PIECE)]
    for k, vector in enumerate(_emit_transposed(builder, vectors)):
        for first in range(0, lanes, PIECE):
            piece = emit_shuffle(builder, vector, vector, range(first, first + PIECE))
            builder.store(piece, target(first + k), align=1)


def _emit_transposed(builder: Builder, vectors: list[Value]) -> list[Value]:
    """Transpose each square that the vectors form, piece by piece. It is its own inverse."""
    side = len(vectors)
    lanes = vectors[0].type.count

    def interleaved(a: Value, b: Value, half: int) -> Value:
        """Within each piece: the lanes of that half of `a` and of `b`, in turn."""
        picks = []
        for lane in range(lanes):
            piece, place = divmod(lane, side)
            own = piece * side + half * side // 2 + place // 2
            picks.append(own + lanes * (place % 2))
        return emit_shuffle(builder, a, b, picks)

    for _ in range(side.bit_length() - 1):
        pairs = zip(vectors[: side // 2], vectors[side // 2 :], strict=True)
        vectors = [interleaved(a, b, half) for a, b in pairs for half in (0, 1)]
    return vectors


def emit_from_neighbour(builder: Builder, vector: Value, way: int, exists: Value) -> Value:
    """Each lane's value from the next (`way` 1) or the one before (-1), or 0 if none `exists`."""
    lanes = vector.type.count
    moved = emit_shuffle(builder, vector, vector, ((lane + way) % lanes for lane in range(lanes)))
    return builder.select(exists, moved, ir.Constant(vector.type, None))
