"""Rows in *segments*: a row is cut into one for each lane, and vector j holds pixel j of each.

A pixel's neighbours then lie in the same lane of the next vectors, so no load straddles two.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    I64,
    VECTOR_BYTES,
    Vector,
    array_at,
    emit_joined,
    emit_pointer,
    emit_shuffle,
)

# What whole squares leave of a row is transposed in pieces this long. No segment is shorter.
PIECE = 4


def _emit_transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each square that the vectors form, piece by piece. It is its own inverse."""
    side, lanes = len(vectors), vectors[0].type.count
    for _ in range(side.bit_length() - 1):  # each round interleaves the two halves
        vectors = [
            emit_shuffle(
                builder,
                vectors[i // 2],
                vectors[i // 2 + side // 2],
                (
                    n // side * side + i % 2 * side // 2 + n % side // 2 + n % 2 * lanes
                    for n in range(lanes)
                ),
            )
            for i in range(side)
        ]
    return vectors


def _emit_square(builder: Any, vectors: list[Any], side: int) -> list[Any]:
    """Transpose as many vectors as there are lanes: within pieces, and then the pieces."""
    lanes, pieces = len(vectors), len(vectors) // side
    groups = [_emit_transposed(builder, vectors[k : k + side]) for k in range(0, lanes, side)]
    result = list(vectors)
    for k in range(side):
        column = [group[k] for group in groups]
        for _ in range(pieces.bit_length() - 1):  # each round parts even and odd pieces
            column = [
                emit_shuffle(builder, a, b, (n for n in range(2 * lanes) if n // side % 2 == odd))
                for odd in (0, 1)
                for a, b in zip(column[::2], column[1::2], strict=True)
            ]
        result[k::side] = column
    return result


@intrinsic(prefer_literal=True)
def _move(
    typing: Any, row: Any, starts: Any, vectors: Any, places: Any, count: Any, inward: Any
) -> Any:
    """Move `count` pixels of every segment of a row to as many vectors, or not `inward`, back."""
    lanes, width = Vector(row.dtype).lanes, count.literal_value
    side = min(PIECE, lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at, to, step = cgutils.unpack_tuple(builder, args[3])

        def piece(lane: int) -> Any:
            start = builder.load(
                emit_pointer(context, builder, starts, args[1], I64(lane), 1), align=1
            )
            index = builder.add(at, builder.extract_element(start, I64(0)))
            return emit_pointer(context, builder, row, args[0], index, width)

        def vector(k: int) -> Any:
            index = builder.add(to, builder.mul(step, I64(k)))
            return emit_pointer(context, builder, vectors, args[2], index, lanes)

        if width == lanes:
            source, target = (piece, vector) if inward.literal_value else (vector, piece)
            loaded = [builder.load(source(k), align=1) for k in range(lanes)]
            for k, value in enumerate(_emit_square(builder, loaded, side)):
                builder.store(value, target(k), align=1)
        elif inward.literal_value:
            groups = [
                [builder.load(piece(n), align=1) for n in range(k, lanes, side)]
                for k in range(side)
            ]
            joined = [emit_joined(builder, group) for group in groups]
            for k, value in enumerate(_emit_transposed(builder, joined)):
                builder.store(value, vector(k), align=1)
        else:
            loaded = [builder.load(vector(k), align=1) for k in range(side)]
            for k, value in enumerate(_emit_transposed(builder, loaded)):
                for first in range(0, lanes, side):
                    part = emit_shuffle(builder, value, value, range(first, first + side))
                    builder.store(part, piece(first + k), align=1)

    return types.void(row, starts, vectors, places, count, inward), emit


@cache
def transposer(dtype: torch.dtype, inward: bool, step: int) -> int:
    """The address of a function that cuts rows into segments `length` long, or joins them again.

    The rows lie `pitch` apart from `at`, at `address`, and `table` is the address of each segment's
    offset in them. In scratch a row's vectors lie `step` vectors apart, from `to` for the first row
    and `rise` further for each other.
    """
    real, lanes = STORAGE[dtype], VECTOR_BYTES // dtype.itemsize
    side, apart = min(PIECE, lanes), step * lanes

    def transpose(
        address: int,
        extent: int,
        table: int,
        at: int,
        pitch: int,
        memory: int,
        size: int,
        to: int,
        rise: int,
        rows: int,
        length: int,
    ) -> None:
        row, scratch = array_at(address, extent, real), array_at(memory, size, real)
        starts, squares = array_at(table, lanes, np.int64), length & -lanes
        for _ in range(rows):
            for j in range(0, squares, lanes):
                _move(row, starts, scratch, (at + j, to + j * apart, apart), lanes, inward)
            for first in range(squares, length, side):
                j = first if first + side <= length else length - side
                _move(row, starts, scratch, (at + j, to + j * apart, apart), side, inward)
            at, to = at + pitch, to + rise

    return c_function(transpose, dtype, inward, step)


def emit_from_neighbour(builder: Any, value: Any, way: int, exists: Any) -> Any:
    """Each lane's value from the next (`way` 1) or the last (-1), and 0 where none `exists`."""
    lanes = value.type.count
    moved = emit_shuffle(builder, value, value, ((lane + way) % lanes for lane in range(lanes)))
    return builder.select(exists, moved, ir.Constant(value.type, None))
