"""Small dense matrices in a thread's scratch memory: a product, and a solve built on it.

A matrix is the index of its first element. Rows come in blocks, and columns in whole vectors. All
have one pitch, so that a block's rows are constant offsets and need no registers.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mssim_torch.kernels.groups import LONGEST_PATCH as PITCH
from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.hints import Floats, Vector
from mssim_torch.runtime.cpu.simd import fma, fnma, lanes_of, load, splat, store

BLOCK = 8  # rows whose sums stay in registers during a product
_Four: TypeAlias = tuple[Vector, Vector, Vector, Vector]  # one from each of as many rows


class Columns(NamedTuple):
    """Those that matter. A few before `start` may be changed too, to fill a vector."""

    start: int
    stop: int


@helper
def _entry(memory: Floats, at: int) -> Vector:
    return splat(memory, memory[np.uint64(at)])


@helper
def _load_four(memory: Floats, at: int) -> _Four:
    return (
        load(memory, at),
        load(memory, at + PITCH),
        load(memory, at + 2 * PITCH),
        load(memory, at + 3 * PITCH),
    )


@helper
def _add_four(sums: _Four, memory: Floats, at: int, step: int, row: Vector) -> _Four:
    return (
        fma(_entry(memory, at), row, sums[0]),
        fma(_entry(memory, at + step), row, sums[1]),
        fma(_entry(memory, at + 2 * step), row, sums[2]),
        fma(_entry(memory, at + 3 * step), row, sums[3]),
    )


@helper
def add_product(
    memory: Floats,
    c: int,
    a: int,
    b: int,
    depth: int,
    columns: Columns,
    transposed: bool,
    sign: float,
) -> None:
    """C += sign · A·B, or Aᵀ·B, for one block of C's rows. `depth` is the inner length."""
    down, across = (1, PITCH) if transposed else (PITCH, 1)
    for j in range(columns.start & -lanes_of(memory), columns.stop, lanes_of(memory)):
        upper = _load_four(memory, c + j)
        lower = _load_four(memory, c + j + 4 * PITCH)
        for p in range(depth):
            row = load(memory, b + p * PITCH + j) * splat(memory, sign)
            upper = _add_four(upper, memory, a + p * across, down, row)
            lower = _add_four(lower, memory, a + p * across + 4 * down, down, row)
        for i in range(4):
            store(memory, c + j + i * PITCH, upper[i])
            store(memory, c + j + (i + 4) * PITCH, lower[i])


@helper
def _finish_row(
    memory: Floats, row: int, factors: int, step: int, count: int, columns: Columns
) -> None:
    """Take multiples of the `count` rows beside it off a row. `step` leads to the nearest."""
    for j in range(columns.start & -lanes_of(memory), columns.stop, lanes_of(memory)):
        values = load(memory, row + j)
        for i in range(count, 0, -1):
            factor = _entry(memory, factors + i * (1 if step > 0 else step))
            values = fnma(factor, load(memory, row + i * step + j), values)
        store(memory, row + j, values)


@helper
def _scale_row(memory: Floats, row: int, scale: float, columns: Columns) -> None:
    for j in range(columns.start & -lanes_of(memory), columns.stop, lanes_of(memory)):
        store(memory, row + j, load(memory, row + j) * splat(memory, scale))


@helper
def solve(memory: Floats, a: int, b: int, size: int) -> None:
    """Turn B into A⁻¹·B, and the upper triangle of the definite A into its Cholesky factor."""
    every = Columns(0, size)
    # Factor A as RᵀR, and solve with Rᵀ on the way down.
    for top in range(0, size, BLOCK):
        upper = Columns(top, size)
        add_product(memory, a + top * PITCH, a + top, a, top, upper, True, -1.0)
        add_product(memory, b + top * PITCH, a + top, b, top, every, True, -1.0)
        for i in range(top, top + BLOCK):
            diagonal = a + i * (PITCH + 1)
            _finish_row(memory, a + i * PITCH, diagonal, -PITCH, i - top, upper)
            _finish_row(memory, b + i * PITCH, diagonal, -PITCH, i - top, every)
            scale = 1 / math.sqrt(memory[np.uint64(diagonal)])
            _scale_row(memory, a + i * PITCH, scale, upper)
            _scale_row(memory, b + i * PITCH, scale, every)
    # Solve with R on the way back up.
    for top in range(size - BLOCK, -1, -BLOCK):
        done = top + BLOCK
        factors = a + top * PITCH + done
        solved = b + done * PITCH
        add_product(memory, b + top * PITCH, factors, solved, size - done, every, False, -1.0)
        for i in range(done - 1, top - 1, -1):
            diagonal = a + i * (PITCH + 1)
            _finish_row(memory, b + i * PITCH, diagonal, PITCH, done - 1 - i, every)
            _scale_row(memory, b + i * PITCH, 1 / memory[np.uint64(diagonal)], every)
