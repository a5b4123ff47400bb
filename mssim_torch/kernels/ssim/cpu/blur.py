"""The two directions of the separable blur, unrolled for one number of taps.

In segments both are the same filter over aligned vectors. It loads each input once and adds it
into the outputs it belongs to, of which as many are in flight as registers allow.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import torch
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mssim_torch.kernels.ssim.cpu.layout import BAND_ROWS, job_record, ring_step
from mssim_torch.kernels.ssim.cpu.places import blurred_line, scratch_of
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.segments import emit_from_neighbour
from mssim_torch.runtime.cpu.simd import (
    I64,
    REGISTERS,
    VECTOR_BYTES,
    Vector,
    emit_in_step,
    emit_math,
    emit_pointer,
    emit_prefetch,
)

_EDGE = 16  # outputs at the end of a segment that take their neighbours without a margin


def _outputs_at_once(taps: int) -> int:
    """The symmetric taps, the open sums and an input must fit in the registers together."""
    fitting = [count for count in (16, 8, 4) if taps // 2 + 1 + min(count, taps) + 1 <= REGISTERS]
    return fitting[0] if fitting else 8


class _Emitter:
    """Writes the code of filters over scratch memory. Each tap fills a vector from `taps_at`."""

    def __init__(
        self, context: Any, builder: Any, kind: Any, scratch: Any, taps_at: Any, taps: int
    ) -> None:
        self.builder, self.lanes = builder, Vector(kind.dtype).lanes
        self._pointer = lambda at: emit_pointer(context, builder, kind, scratch, at, self.lanes)
        half = [self.load(taps_at, k) for k in range(taps // 2 + 1)]
        self.taps = [half[min(k, taps - 1 - k)] for k in range(taps)]

    def index(self, start: Any, count: Any, step: Any = None) -> Any:
        count = I64(count) if isinstance(count, int) else count
        return self.builder.add(start, self.builder.mul(count, step or I64(self.lanes)))

    def load(self, start: Any, vectors: Any) -> Any:
        return self.builder.load(self._pointer(self.index(start, vectors)), align=1)

    def store(self, value: Any, at: Any) -> None:
        self.builder.store(value, self._pointer(at), align=1)

    def filter(
        self, read: Callable[[int], list[Any]], count: int, targets: list[Any], step: Any
    ) -> None:
        """For each field that `read` gives, store Σk tap[k] · read(j + k) for `count` outputs j."""
        builder, reach, sums = self.builder, len(self.taps) - 1, {}
        for i in range(count + reach):
            for field, value in enumerate(read(i)):
                for j in range(max(i - reach, 0), min(i + 1, count)):
                    if j == i:
                        sums[field, j] = builder.fmul(self.taps[0], value)
                    else:
                        sums[field, j] = emit_math(
                            builder, "fmuladd", self.taps[i - j], value, sums[field, j]
                        )
            sums = dict(zip(sums, emit_in_step(builder, list(sums.values())), strict=True))
            for field, target in enumerate(targets if i >= reach else ()):
                self.store(sums.pop((field, i - reach)), self.index(target, i - reach, step))


@intrinsic(prefer_literal=True)
def _down(typing: Any, scratch: Any, taps: Any, rows: Any, squares: Any, places: Any) -> Any:
    count, reach, squared = rows.literal_value, taps.literal_value - 1, squares.literal_value
    earlier, block = -(-reach // BAND_ROWS), min(count, _outputs_at_once(reach + 1))
    # Values and squares share their loads if there are registers for both.
    together = reach // 2 + 1 + 2 * (min(block, reach + 1) + 1) <= REGISTERS
    passes = [[1]] if not squared else [[1, 2]] if together else [[1], [2]]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (
            start,
            bands,
            band_size,
            step,
            band,
            columns,
            fields,
            target,
            line,
            ahead,
            ahead_row,
            ahead_step,
        ) = cgutils.unpack_tuple(builder, args[4])
        code = _Emitter(context, builder, scratch, args[0], I64(0), reach + 1)
        slots = [
            builder.urem(builder.add(band, builder.sub(bands, I64(k))), bands)
            for k in range(earlier + 1)
        ]
        starts = [code.index(start, slot, band_size) for slot in slots]  # newest first
        to_next_row = builder.mul(line, I64(-4))

        def read(bases: list[Any], first: int, powers: list[int], i: int) -> list[Any]:
            back, row = divmod(first + i - reach, BAND_ROWS)
            value = code.load(bases[-back], row)
            return [value if power == 1 else builder.fmul(value, value) for power in powers]

        with (
            cgutils.for_range(builder, fields) as field,
            cgutils.for_range(builder, columns) as column,
        ):
            offset = code.index(
                builder.mul(column.index, step), builder.mul(field.index, I64(BAND_ROWS))
            )
            to = builder.sub(code.index(target, column.index), builder.mul(field.index, line))
            bases = [builder.add(each, offset) for each in starts]
            rows_ahead = builder.mul(field.index, I64(count // 2))
            lines = code.index(code.index(ahead, column.index, ahead_step), rows_ahead, ahead_row)
            for r in range(count // 2):
                emit_prefetch(builder, code.index(lines, r, ahead_row))
            for powers, first in product(passes, range(0, count, block)):
                row = code.index(to, first, to_next_row)
                targets = [code.index(row, 2 - 2 * power, line) for power in powers]
                code.filter(partial(read, bases, first, powers), block, targets, to_next_row)

    return types.void(scratch, taps, rows, squares, places), emit


@cache
def blur_down(taps: int, rows: int, squares: bool, working: torch.dtype) -> int:
    """The address of a function that blurs the first `rows` of a ring's band down the columns.

    Row r gets the windows whose last row is row r of the band. With `squares` the ring is the
    history, whose squares make two more fields, and else that of the coefficients. Meanwhile a band
    of x, or else of the output, is prefetched from `ahead`, half its rows with each field.
    """
    real, lanes = STORAGE[working], VECTOR_BYTES // working.itemsize

    def down(job: Any, start: int, band: int, ahead: int) -> None:
        at, ring = job.at, job.at.history if squares else job.at.fields
        view, fields = (job.x, 2) if squares else (job.out_x, 2 + job.outputs)
        source = (start, ring.bands, ring.band_size, ring.step, band, job.packing.length, fields)
        prefetched = (ahead, view.row * view.itemsize, lanes * view.itemsize)
        _down(
            scratch_of(job),
            taps,
            rows,
            squares,
            source + (blurred_line(job, 0, 0), at.line) + prefetched,
        )

    return c_function(down, taps, rows, squares, working, job=job_record(real))


@intrinsic(prefer_literal=True)
def _across(
    typing: Any, scratch: Any, taps: Any, fields: Any, step: Any, way: Any, places: Any
) -> Any:
    reach, block, ahead = (
        taps.literal_value - 1,
        _outputs_at_once(taps.literal_value),
        way.literal_value > 0,
    )
    # With 16 registers, none is left in the blur for taking from a neighbour.
    edge = _EDGE if reach <= _EDGE and REGISTERS > 16 else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        taps_at, neighbours, source, source_rise, target, target_rise, length = (
            cgutils.unpack_tuple(builder, args[5])
        )
        code = _Emitter(context, builder, scratch, args[0], taps_at, reach + 1)
        apart = I64(step.literal_value * code.lanes)

        def neighbouring(row: Any) -> Callable[[int], Any]:
            """Vector j of the segments after these, or vector j from the end of those before."""
            marks, start = code.load(neighbours, 0), row if ahead else code.index(row, length)
            exists = builder.fcmp_ordered("!=", marks, marks.type(None))
            return lambda j: emit_from_neighbour(
                builder, code.load(start, j), way.literal_value, exists
            )

        def blur_edge(row: Any, to: Any) -> None:
            """The outputs that need the neighbouring segments, straight from those."""
            start = builder.sub(length, I64(_EDGE)) if ahead else I64(0)
            first, to = code.index(row, start), code.index(to, start, apart)
            beside = neighbouring(row)

            def read(low: int, i: int) -> list[Any]:
                j = low + i - (0 if ahead else reach)
                return [code.load(first, j) if 0 <= j < _EDGE else beside(j - _EDGE * ahead)]

            for low in range(0, _EDGE, block):
                code.filter(partial(read, low), block, [code.index(to, low, apart)], apart)

        def write_margin(row: Any) -> None:
            """It may be longer than a segment, and then goes on from itself."""
            beside = neighbouring(row)
            for j in range(reach) if ahead else range(-1, -reach - 1, -1):
                code.store(beside(j), code.index(code.index(row, length) if ahead else row, j))

        def blur_rest(row: Any, to: Any, low: Any, high: Any) -> None:
            for count in sorted({block, 4, 1}, reverse=True):
                stop = builder.sub(high, builder.urem(builder.sub(high, low), I64(count)))
                with cgutils.for_range_slice(builder, low, stop, I64(count)) as (j, _):
                    first = code.index(code.index(row, j), 0 if ahead else -reach)
                    code.filter(
                        partial(lambda at, i: [code.load(at, i)], first),
                        count,
                        [code.index(to, j, apart)],
                        apart,
                    )
                low = stop

        has_edge = builder.icmp_signed(">=", length, I64(edge or 2**62))
        done = builder.select(has_edge, I64(_EDGE), I64(0))
        rest = (I64(0), builder.sub(length, done)) if ahead else (done, length)
        with cgutils.for_range(builder, I64(fields.literal_value)) as field:
            row, to = (
                code.index(source, field.index, source_rise),
                code.index(target, field.index, target_rise),
            )
            with builder.if_else(has_edge) as (long, short):
                with long:
                    if edge:
                        blur_edge(row, to)
                with short:
                    write_margin(row)
            with builder.if_then(builder.icmp_signed("<", *rest)):
                blur_rest(row, to, *rest)

    return types.void(scratch, taps, fields, step, way, places), emit


@cache
def blur_across(taps: int, outputs: int, working: torch.dtype) -> int:
    """The address of a function that blurs a row's fields along it.

    Without `outputs` these are the four moments, from the line at `place` to the working row. Else
    the blur is the adjoint, of the working row's coefficients, into a ring's row at `place`. Short
    segments overwrite a margin of taps - 1 vectors after each field, or for the adjoint before it.
    """
    real, lanes = STORAGE[working], VECTOR_BYTES // working.itemsize
    fields, step = (2 + outputs, ring_step(2 + outputs)) if outputs else (4, 1)

    def across(job: Any, place: int) -> None:
        at, length, taps_at = job.at, job.packing.length, job.row_axis.taps * lanes
        scratch = scratch_of(job)
        _across(
            scratch,
            taps,
            fields,
            step,
            1,
            (taps_at, at.has_next, place, -at.line, at.work, at.work_size, length),
        )

    def across_adjoint(job: Any, place: int) -> None:
        at, length, taps_at = job.at, job.packing.length, job.row_axis.taps * lanes
        scratch, rise = scratch_of(job), BAND_ROWS * lanes
        _across(
            scratch,
            taps,
            fields,
            step,
            -1,
            (taps_at, at.has_previous, at.work, at.work_size, place, rise, length),
        )

    return c_function(
        across_adjoint if outputs else across, taps, outputs, working, job=job_record(real)
    )
