"""The blur along a row in segments, and its adjoint.

The last outputs of a segment need the first pixels of the next, which lie one lane further on. (The
adjoint looks back instead, to the segment before.) There are two ways to get them:

- Write them, shifted by a lane, as a *margin* after the line. Then all outputs are alike.
- With a register to spare and a long segment, shift them on the way into the filter, for the
  outputs at the segment's *edge*. That spares storing them and loading them again.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from numba.core import cgutils, types
from numba.extending import intrinsic

from mssim_torch.kernels.ssim.cpu.blur import FilterEmitter, outputs_at_once
from mssim_torch.kernels.ssim.cpu.job import Job, job_record
from mssim_torch.kernels.ssim.cpu.places import scratch_of
from mssim_torch.kernels.ssim.cpu.scratch import ring_step
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.emitting import I1, I64, Builder, Memory, Typed, Typing, Value, typed
from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.cpu.processor import ADDS_APART, REGISTERS, VECTOR_BYTES
from mssim_torch.runtime.cpu.segments import emit_from_neighbour
from mssim_torch.runtime.tensors import rounded_up

_LONGEST_EDGE = 16  # outputs; each has code of its own


class _Places(NamedTuple):
    taps: int
    has_neighbour: int  # the vector that marks the lanes with a segment to take from
    source: int  # the first field's line
    source_rise: int  # from field to field
    target: int
    target_rise: int
    length: int  # of a segment


@cache
def blur_across(taps: int, fields: int, working: torch.dtype) -> Address:
    """A function that blurs a row's fields, from the line at `place` to a working row at `target`.

    It may overwrite taps - 1 vectors after each line.
    """
    lanes = VECTOR_BYTES // working.itemsize

    def across(job: Job, place: int, target: int) -> None:
        places = _Places(
            taps=job.row_axis.taps * lanes,
            has_neighbour=job.at.has_next,
            source=place,
            source_rise=-job.at.line,
            target=target,
            target_rise=job.at.work_size,
            length=job.packing.length,
        )
        _across(scratch_of(job), places, taps, fields, 1, False)

    return c_function(across, taps, fields, working, job=job_record(working))


@cache
def blur_back_across(taps: int, gradients: int, working: torch.dtype) -> Address:
    """The adjoint, from the working row's coefficients to their ring's row at `place`.

    It may overwrite taps - 1 vectors before each line.
    """
    lanes = VECTOR_BYTES // working.itemsize
    fields = 2 + gradients
    step = ring_step(fields)

    def across_adjoint(job: Job, place: int) -> None:
        places = _Places(
            taps=job.row_axis.taps * lanes,
            has_neighbour=job.at.has_previous,
            source=job.at.work,
            source_rise=job.at.work_size,
            target=place,
            target_rise=BAND_ROWS * lanes,
            length=job.packing.length,
        )
        _across(scratch_of(job), places, taps, fields, step, True)

    return c_function(across_adjoint, taps, gradients, working, job=job_record(working))


@intrinsic(prefer_literal=True)
def _across(
    _: Typing,
    scratch: types.Array,
    places: types.BaseNamedTuple,
    taps: types.Literal,
    fields: types.Literal,
    step: types.Literal,
    adjoint: types.Literal,
) -> Typed:
    """The outputs lie `step` vectors apart."""

    def emit(builder: Builder, scratch: Memory, places: _Places, *_: Value) -> None:
        code = FilterEmitter(builder, scratch, places.taps, taps.literal_value)
        _RowBlur(code, places, step.literal_value, adjoint.literal_value).emit(fields.literal_value)

    return typed(types.void(scratch, places, taps, fields, step, adjoint), emit)


class _RowBlur:
    """Writes the loop over a row's fields."""

    def __init__(self, code: FilterEmitter, places: _Places, step: int, adjoint: bool) -> None:
        self.code = code
        self.places = places
        self.adjoint = adjoint
        self.apart = I64(step * code.scratch.lanes)  # from output to output
        self.block = outputs_at_once(code.reach + 1)
        self.edge = rounded_up(max(code.reach, 1), self.block)
        self.first_input = -code.reach if adjoint else 0  # counted from its output

    def emit(self, fields: int) -> None:
        """Blur each field: its edge or margin first, and then the rest."""
        code, places = self.code, self.places
        builder = code.builder
        # Of 16 registers, the scattered filter leaves none for taking from a neighbour.
        can_have_edge = self.edge <= _LONGEST_EDGE and (REGISTERS > 16 or ADDS_APART)
        edge = I64(self.edge)
        has_edge = builder.icmp_signed(">=", places.length, edge) if can_have_edge else I1(0)
        in_edge = builder.select(has_edge, edge, I64(0))
        low = in_edge if self.adjoint else I64(0)
        high = places.length if self.adjoint else builder.sub(places.length, in_edge)
        with cgutils.for_range(builder, I64(fields)) as field:
            line = code.index(places.source, field.index, places.source_rise)
            target = code.index(places.target, field.index, places.target_rise)
            with builder.if_else(has_edge) as (long, short):
                with long:
                    if can_have_edge:
                        self._blur_edge(line, target)
                with short:
                    self._write_margin(line)
            with builder.if_then(builder.icmp_signed("<", low, high)):
                self._blur_between(line, target, low, high)

    def _neighbours(self, line: Value, by_loading: bool) -> Callable[[int], Value]:
        """From j to vector j of the next segments. The adjoint's j < 0 counts from their end.

        A load that starts one lane off needs no register for a shuffle. But it is slow if that
        memory has only just been written, as a margin may have been.
        """
        code = self.code
        marks = code.load(self.places.has_neighbour, 0)
        start = code.index(line, self.places.length) if self.adjoint else line
        exists = code.builder.fcmp_ordered("!=", marks, marks.type(None))
        way = -1 if self.adjoint else 1
        if by_loading:
            shifted = code.builder.add(start, I64(way))
            return lambda j: code.builder.select(exists, code.load(shifted, j), marks.type(None))
        return lambda j: emit_from_neighbour(code.builder, code.load(start, j), way, exists)

    def _write_margin(self, line: Value) -> None:
        """It may be longer than a segment, and then goes on from itself."""
        code = self.code
        neighbours = self._neighbours(line, by_loading=False)
        margin = line if self.adjoint else code.index(line, self.places.length)
        for j in range(-1, -code.reach - 1, -1) if self.adjoint else range(code.reach):
            code.scratch.store(code.index(margin, j), neighbours(j))

    def _blur_edge(self, line: Value, target: Value) -> None:
        """The outputs that need the neighbouring segments, straight from those."""
        code = self.code
        start = I64(0) if self.adjoint else code.builder.sub(self.places.length, I64(self.edge))
        edge = code.index(line, start)
        target = code.index(target, start, self.apart)
        neighbours = self._neighbours(line, by_loading=REGISTERS == 16)

        def read(first_output: int, i: int) -> list[Value]:
            j = first_output + self.first_input + i
            if 0 <= j < self.edge:
                return [code.load(edge, j)]
            return [neighbours(j if self.adjoint else j - self.edge)]

        for first in range(0, self.edge, self.block):
            targets = [code.index(target, first, self.apart)]
            code.filter(partial(read, first), self.block, targets, self.apart)

    def _blur_between(self, line: Value, target: Value, low: Value, high: Value) -> None:
        """The outputs from `low` to `high`: in whole blocks, then in fours, and then singly."""
        code = self.code
        builder = code.builder
        for count in sorted({self.block, 4, 1}, reverse=True):
            stop = builder.sub(high, builder.urem(builder.sub(high, low), I64(count)))
            with cgutils.for_range_slice(builder, low, stop, I64(count)) as (j, _):
                inputs = code.index(code.index(line, j), self.first_input)
                targets = [code.index(target, j, self.apart)]
                code.filter(partial(self._read, inputs), count, targets, self.apart)
            low = stop

    def _read(self, inputs: Value, i: int) -> list[Value]:
        return [self.code.load(inputs, i)]
