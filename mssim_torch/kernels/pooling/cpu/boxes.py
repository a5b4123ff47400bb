"""Sums over squares of a field in scratch memory, in place, and their adjoint."""

from functools import cache

import numpy as np

from mssim_torch.kernels.pooling.cpu.rows import sum_across
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.processor import ABREAST
from mssim_torch.runtime.cpu.simd import array_at, fill, lanes_of, splat, store


@helper
def sum_boxes(
    summer: Address, scratch: Floats, pitch: int, field: int, rows: int, adjoint: int
) -> None:
    """Call a `box_summer`, to give `rows` rows of the field that starts at `field`.

    Each place gets the sum of the values at and after it, or for the adjoint, at and before it.
    Scratch's first two rows are overwritten.
    """
    call(summer, (np.int64(scratch.ctypes.data), scratch.size, pitch, field, rows, adjoint))


@cache
def box_summer(count: int, step: int) -> Address:
    """A function for `sum_boxes`, whose squares hold count × count values that lie `step` apart."""
    span = (count - 1) * step

    def box(memory: Address, size: int, pitch: int, field: int, rows: int, adjoint: int) -> None:
        """Down into a working row, then across and back. No row is overwritten while needed."""
        scratch = array_at(memory, size, np.float64)
        lanes = ABREAST * lanes_of(scratch)
        rise = (1 - 2 * adjoint) * step * pitch
        working = pitch * adjoint  # with zeros on the side that its sums reach into
        fill(scratch, 0, 2 * pitch, splat(scratch, 0.0))
        for done in range(rows):
            row = rows - 1 - done if adjoint else done
            line = field + row * pitch
            terms = min(count, row // step + 1) if adjoint else count
            for c in range(0, pitch, lanes):
                if terms == count:  # LLVM unrolls the loop of a constant
                    total = sum_across(scratch, line + c, count, rise)
                else:
                    total = sum_across(scratch, line + c, terms, rise)
                store(scratch, working + c, total)
            for c in range(0, pitch, lanes):
                start = working - span * adjoint + c
                store(scratch, line + c, sum_across(scratch, start, count, step))

    return c_function(box, count, step)
