"""What all blurs share: a symmetric filter that is unrolled for one number of taps.

In segments every blur is the same filter over aligned vectors. It has two forms. The *scattered*
one loads each input once, and adds it into all the outputs that it belongs to:

    for i in range(count + reach):
        for each output j from i - reach to i:
            sums[j] += tap[i - j] * inputs[i]

The *paired* one first adds the two inputs that share a tap:

    for k in range(taps // 2):
        for each output j:
            sums[j] += tap[k] * (inputs[j + k] + inputs[j + reach - k])

Both take as many operations. But half of the paired form's are plain additions, which some
processors do beside their multiply-adds: see `processor.ADDS_APART`.

The loops run in Python, while Numba compiles, and leave straight code with every sum in a register.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import torch
from numba.core import cgutils, types
from numba.extending import intrinsic

from mssim_torch.kernels.cpu.ssim.job import MOMENTS, Job, Ring, job_record, ring_step, scratch_of
from mssim_torch.kernels.cpu.ssim.tiling import BAND_ROWS
from mssim_torch.runtime.cpu.compiler import Address, c_function, helper
from mssim_torch.runtime.cpu.emitting import (
    I1,
    I64,
    Builder,
    Memory,
    Typed,
    Typing,
    Value,
    emit_in_step,
    emit_math,
    emit_prefetch,
    typed,
)
from mssim_torch.runtime.cpu.processor import ADDS_APART, REGISTERS, VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import View, emit_from_neighbour
from mssim_torch.runtime.cpu.simd import lanes_of, load, splat, store
from mssim_torch.runtime.tensors import ceil_div, rounded_up

Read: TypeAlias = Callable[[int], list[Value]]  # from i to that input of each field
_Outputs: TypeAlias = Iterator[tuple[int, list[Value]]]  # each one's number, and its fields

# Each output of the paired form takes three registers: for its sum and for its two inputs.
_PAIRED_OUTPUTS = 4


def outputs_at_once(taps: int) -> int:
    """As many as the registers allow, beside the taps and an input."""
    if ADDS_APART:
        return _PAIRED_OUTPUTS
    fitting = [count for count in (16, 8, 4) if taps // 2 + 1 + min(count, taps) + 1 <= REGISTERS]
    return fitting[0] if fitting else 8


def fits_two_fields(taps: int, outputs: int) -> bool:
    """Whether one filter has the registers for that many outputs of each."""
    for_each_field = min(outputs, taps) + 1
    return not ADDS_APART and (taps + 1) // 2 + 2 * for_each_field <= REGISTERS


class FilterEmitter:
    """Writes the code of filters over scratch memory. Each tap fills a vector from `taps_at`."""

    def __init__(self, builder: Builder, scratch: Memory, taps_at: Value, taps: int) -> None:
        self.builder = builder
        self.scratch = scratch
        self.reach = taps - 1
        self._taps_at = taps_at
        # The scattered form keeps them in registers. The paired one has none to spare.
        self._kept_taps = [self.load(taps_at, k) for k in range(0 if ADDS_APART else taps // 2 + 1)]

    def index(self, start: Value, count: Value | int, step: Value | None = None) -> Value:
        """start + count · step. Without a step, it counts vectors."""
        count = I64(count) if isinstance(count, int) else count
        return self.builder.add(start, self.builder.mul(count, step or I64(self.scratch.lanes)))

    def load(self, start: Value, vectors: Value | int) -> Value:
        return self.scratch.load(self.index(start, vectors), self.scratch.lanes)

    def filter(self, read: Read, count: int, targets: list[Value], step: Value) -> None:
        """For each field, store `count` outputs that lie `step` apart, from its target on."""
        form = self._paired if ADDS_APART else self._scattered
        for output, fields in form(read, count):
            for target, value in zip(targets, fields, strict=True):
                self.scratch.store(self.index(target, output, step), value)

    def _scattered(self, read: Read, count: int) -> _Outputs:
        sums: dict[tuple[int, int], Value] = {}  # the open ones, by field and output
        for i in range(count + self.reach):
            inputs = read(i)
            for field, value in enumerate(inputs):
                for j in range(max(i - self.reach, 0), min(i + 1, count)):
                    tap = self._kept_taps[min(i - j, self.reach - (i - j))]
                    sums[field, j] = self._with_product(sums.get((field, j)), tap, value)
            sums = dict(zip(sums, emit_in_step(self.builder, list(sums.values())), strict=True))
            complete = i - self.reach
            if complete >= 0:
                yield complete, [sums.pop((field, complete)) for field in range(len(inputs))]

    def _paired(self, read: Read, count: int) -> _Outputs:
        """From the outermost taps to the middle one, which has no partner."""
        inputs = cache(read)  # each is loaded when it is first needed, and only then
        sums: dict[tuple[int, int], Value] = {}  # by field and output
        for k in range(self.reach // 2 + 1):
            tap = self.load(self._taps_at, k)
            for j in range(count):
                for field, value in enumerate(inputs(j + k)):
                    if k < self.reach - k:
                        value = self.builder.fadd(value, inputs(j + self.reach - k)[field])
                    sums[field, j] = self._with_product(sums.get((field, j)), tap, value)
            sums = dict(zip(sums, emit_in_step(self.builder, list(sums.values())), strict=True))
        for j in range(count):
            yield j, [total for (_, output), total in sums.items() if output == j]

    def _with_product(self, total: Value | None, tap: Value, value: Value) -> Value:
        if total is None:
            return self.builder.fmul(tap, value)
        return emit_math(self.builder, "fmuladd", tap, value, total)


# The blur down the columns of a band, from a ring to lines that descend from `target`.


class _InRing(NamedTuple):
    ring: int  # where it starts; the next three are those of `Ring`
    bands: int
    band_size: int
    step: int
    band: int  # the number of the newest
    columns: int  # of vectors
    fields: int
    target: int  # the first row's first field
    line: int
    ahead: Address  # of the rows to prefetch meanwhile
    ahead_row: int  # in bytes, from row to row
    ahead_step: int  # and for each column of vectors


@cache
def blur_down(taps: int, rows: int, moments: int, squares: bool, working: torch.dtype) -> Address:
    """A function that blurs the first `rows` of a ring's band down the columns.

    Row r gets the windows whose last row is row r of the band. Each row has a line for each of
    the `moments`. With `squares` the ring is the history, whose u and d make all of those.
    Meanwhile a band of `prefetched` is fetched from `ahead`, half its rows with each field.
    """
    lanes = VECTOR_BYTES // working.itemsize

    def down(
        job: Job, ring: Ring, band: int, target: int, prefetched: View, ahead: Address
    ) -> None:
        places = _InRing(
            ring=ring.start,
            bands=ring.bands,
            band_size=ring.band_size,
            step=ring.step,
            band=band,
            columns=job.packing.length,
            fields=ring.fields,
            target=target,
            line=job.at.line,
            ahead=ahead,
            ahead_row=prefetched.row * prefetched.itemsize,
            ahead_step=lanes * prefetched.itemsize,
        )
        _down(scratch_of(job), places, taps, rows, moments, squares)

    return c_function(down, taps, rows, moments, squares, working, job=job_record(working))


@intrinsic(prefer_literal=True)
def _down(
    _: Typing,
    scratch: types.Array,
    places: types.BaseNamedTuple,
    taps: types.Literal,
    rows: types.Literal,
    moments: types.Literal,
    squares: types.Literal,
) -> Typed:
    def emit(builder: Builder, scratch: Memory, places: _InRing, *_: Value) -> None:
        code = FilterEmitter(builder, scratch, I64(0), taps.literal_value)
        _ColumnBlur(code, places, *[each.literal_value for each in (rows, moments, squares)]).emit()

    return typed(types.void(scratch, places, taps, rows, moments, squares), emit)


def _from(first: int, read: Read, i: int) -> list[Value]:
    return read(first + i)


class _ColumnBlur:
    """Writes the loop over a band's fields and columns."""

    def __init__(
        self, code: FilterEmitter, places: _InRing, rows: int, moments: int, squares: bool
    ) -> None:
        self.code = code
        self.places = places
        self.rows = rows
        # The lines descend. Without a constant here, LLVM keeps each one's address on the stack.
        self.to_next_row = code.builder.mul(places.line, I64(-moments))
        self.block = min(rows, outputs_at_once(code.reach + 1))
        # Each pass over a column blurs these powers of its values. They share one if registers
        # allow.
        self.passes = [[1]]
        self.has_product = squares and moments > MOMENTS
        if squares:
            self.passes = [[1, 2]] if fits_two_fields(code.reach + 1, self.block) else [[1], [2]]

    def emit(self) -> None:
        """Blur every column of every field."""
        code, places = self.code, self.places
        builder = code.builder
        bands = self._bands_newest_first()
        with cgutils.for_range(builder, places.columns) as column:
            in_band = builder.mul(column.index, places.step)
            sources = [builder.add(band, in_band) for band in bands]
            target = code.index(places.target, column.index)
            with cgutils.for_range(builder, places.fields) as field:
                self._prefetch(field.index, column.index)
                rows_before = builder.mul(field.index, I64(BAND_ROWS))
                own = [code.index(source, rows_before) for source in sources]
                line = builder.sub(target, builder.mul(field.index, places.line))
                for powers in self.passes:
                    # A field's square is the field after the next.
                    lines = [code.index(line, 2 - 2 * power, places.line) for power in powers]
                    self._blur(partial(self._powers, own, powers), lines)
            if self.has_product:
                line = code.index(target, -MOMENTS, places.line)
                self._blur(partial(self._product, sources), [line])

    def _blur(self, read: Read, lines: list[Value]) -> None:
        """All rows of one column, a block at a time. `lines` are those of the first row."""
        code = self.code
        for first in range(0, self.rows, self.block):
            targets = [code.index(line, first, self.to_next_row) for line in lines]
            code.filter(partial(_from, first, read), self.block, targets, self.to_next_row)

    def _bands_newest_first(self) -> list[Value]:
        """Where each band that the windows cover starts."""
        builder = self.code.builder
        places = self.places
        slots = [
            builder.urem(
                builder.add(places.band, builder.sub(places.bands, I64(age))), places.bands
            )
            for age in range(ceil_div(self.code.reach, BAND_ROWS) + 1)
        ]
        return [self.code.index(places.ring, slot, places.band_size) for slot in slots]

    def _load(self, sources: list[Value], i: int, field: int = 0) -> Value:
        """Input i of the band's outputs. Rows above the band lie in older ones."""
        band, row = divmod(i - self.code.reach, BAND_ROWS)
        return self.code.load(sources[-band], field * BAND_ROWS + row)

    def _powers(self, sources: list[Value], powers: list[int], i: int) -> list[Value]:
        value = self._load(sources, i)
        return [value if power == 1 else self.code.builder.fmul(value, value) for power in powers]

    def _product(self, sources: list[Value], i: int) -> list[Value]:
        return [self.code.builder.fmul(self._load(sources, i), self._load(sources, i, 1))]

    def _prefetch(self, field: Value, column: Value) -> None:
        code, places = self.code, self.places
        first_row = code.builder.mul(field, I64(self.rows // 2))
        start = code.index(places.ahead, column, places.ahead_step)
        start = code.index(start, first_row, places.ahead_row)
        for row in range(self.rows // 2):
            emit_prefetch(code.builder, code.index(start, row, places.ahead_row))


# The blur along a row in segments, and its adjoint.
#
# The last outputs of a segment need the first pixels of the next, which lie one lane further on.
# (The adjoint looks back instead, to the segment before.) There are two ways to get them:
#
# - Write them, shifted by a lane, as a *margin* after the line. Then all outputs are alike.
# - With a register to spare and a long segment, shift them on the way into the filter, for the
#   outputs at the segment's *edge*. That spares storing them and loading them again.

_LONGEST_EDGE = 16  # outputs; each has code of its own


class _InRow(NamedTuple):
    taps: int
    has_neighbour: int  # the vector that marks the lanes with a segment to take from
    source: int  # the first field's line
    source_rise: int  # from field to field
    target: int
    target_rise: int
    length: int  # of a segment
    outputs: int  # as many, or fewer where the segment is a whole row and its last have no window


@cache
def blur_across(taps: int, fields: int, working: torch.dtype) -> Address:
    """A function that blurs a row's fields, from the line at `place` to a working row at `target`.

    It may overwrite taps - 1 vectors after each line.
    """
    lanes = VECTOR_BYTES // working.itemsize

    def across(job: Job, place: int, target: int) -> None:
        places = _InRow(
            taps=job.row_axis.taps * lanes,
            has_neighbour=job.at.has_next,
            source=place,
            source_rise=-job.at.line,
            target=target,
            target_rise=job.at.work_size,
            length=job.packing.length,
            outputs=job.scored,
        )
        _across(scratch_of(job), places, taps, fields, 1, False)

    return c_function(across, taps, fields, working, job=job_record(working))


@cache
def blur_back_across(taps: int, fields: int, working: torch.dtype) -> Address:
    """The adjoint, from the working row's coefficients to their ring's row at `place`.

    It may overwrite taps - 1 vectors before each line.
    """
    lanes = VECTOR_BYTES // working.itemsize
    step = ring_step(fields)

    def across_adjoint(job: Job, place: int) -> None:
        places = _InRow(
            taps=job.row_axis.taps * lanes,
            has_neighbour=job.at.has_previous,
            source=job.at.work,
            source_rise=job.at.work_size,
            target=place,
            target_rise=BAND_ROWS * lanes,
            length=job.packing.length,
            outputs=job.packing.length,
        )
        _across(scratch_of(job), places, taps, fields, step, True)

    return c_function(across_adjoint, taps, fields, working, job=job_record(working))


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

    def emit(builder: Builder, scratch: Memory, places: _InRow, *_: Value) -> None:
        code = FilterEmitter(builder, scratch, places.taps, taps.literal_value)
        _RowBlur(code, places, step.literal_value, adjoint.literal_value).emit(fields.literal_value)

    return typed(types.void(scratch, places, taps, fields, step, adjoint), emit)


class _RowBlur:
    """Writes the loop over a row's fields."""

    def __init__(self, code: FilterEmitter, places: _InRow, step: int, adjoint: bool) -> None:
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
        last_input = builder.add(places.outputs, I64(code.reach))
        needs_neighbours = builder.icmp_signed(">", last_input, places.length)
        is_long = builder.icmp_signed(">=", places.length, edge) if can_have_edge else I1(0)
        in_edge = builder.select(builder.and_(needs_neighbours, is_long), edge, I64(0))
        low = in_edge if self.adjoint else I64(0)
        high = builder.select(needs_neighbours, places.length, places.outputs)
        high = high if self.adjoint else builder.sub(high, in_edge)
        with cgutils.for_range(builder, I64(fields)) as field:
            line = code.index(places.source, field.index, places.source_rise)
            target = code.index(places.target, field.index, places.target_rise)
            with builder.if_then(needs_neighbours), builder.if_else(is_long) as (long, short):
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


# A volume's blur across slices, and its adjoint.
#
# Each output needs as many slices as there are taps, which is more than the second-level cache
# holds. So these blurs wait for memory, and are placed where they read least of it. The first works
# on u and d, before there are four moments. The adjoint works on the coefficients.


class _InSlices(NamedTuple):
    taps: int
    source: int  # where the first vector lies in slot 0 of the ring of slices
    slot_size: int  # from slot to slot
    oldest: int  # the slot of the first slice that the blur covers
    target: int
    columns: int  # of vectors


@helper
def _taps_at(job: Job) -> int:
    return (job.row_axis.taps + job.column_axis.taps) * lanes_of(job.real)


@cache
def blur_slices(taps: int, fields: int, working: torch.dtype) -> Address:
    """A function that blurs a band of a history into a ring, for the windows that start at slice z.

    The ring has so many `fields`: the moments of the history's u and d, or the mask alone.
    """

    def slices(job: Job, history: Ring, ring: Ring, z: int, band: int) -> None:
        places = _InSlices(
            taps=_taps_at(job),
            source=history.start + band * history.band_size,
            slot_size=history.size,
            oldest=z % taps,
            target=ring.start + band % ring.bands * ring.band_size,
            columns=job.packing.length,
        )
        _blur_band(scratch_of(job), places, taps, fields)

    return c_function(slices, taps, fields, working, job=job_record(working))


@cache
def blur_back_slices(taps: int, working: torch.dtype) -> Address:
    """A function that keeps the working row's coefficients as slice `z`, and blurs them back.

    The blur takes their place, if it `is_wanted`. A slice without windows is kept as zeros.
    """

    def slices_adjoint(job: Job, z: int, row: int, has_windows: int, is_wanted: int) -> None:
        scratch = scratch_of(job)
        lanes = lanes_of(scratch)
        fields = job.needs.coefficients
        length = job.packing.length
        column_size = taps * lanes  # a column's slices lie together, so that reading goes forward
        for field in range(fields):
            work = job.at.work + field * job.at.work_size
            line = (row - job.rows.first) * fields + field
            ring = job.at.slices + line * length * column_size
            newest = ring + z % taps * lanes
            if not has_windows:
                for j in range(length):
                    store(scratch, work + j * lanes, splat(scratch, 0.0))
            if is_wanted:
                places = _InSlices(_taps_at(job), ring, lanes, (z + 1) % taps, work, length)
                _blur_line(scratch, places, taps)
            else:
                for j in range(length):
                    store(scratch, newest + j * column_size, load(scratch, work + j * lanes))

    return c_function(slices_adjoint, taps, working, job=job_record(working))


def _slots(code: FilterEmitter, places: _InSlices) -> list[Value]:
    """Where each slice's first vector lies, from the oldest slice to the newest."""
    builder = code.builder
    count = I64(code.reach + 1)
    numbers = [
        builder.urem(builder.add(places.oldest, I64(k)), count) for k in range(count.constant)
    ]
    return [code.index(places.source, number, places.slot_size) for number in numbers]


@intrinsic(prefer_literal=True)
def _blur_band(
    _: Typing,
    scratch: types.Array,
    places: types.BaseNamedTuple,
    taps: types.Literal,
    fields: types.Literal,
) -> Typed:
    def emit(builder: Builder, scratch: Memory, places: _InSlices, *_: Value) -> None:
        code = FilterEmitter(builder, scratch, places.taps, taps.literal_value)
        _emit_band(code, places, fields.literal_value)

    return typed(types.void(scratch, places, taps, fields), emit)


@intrinsic(prefer_literal=True)
def _blur_line(
    _: Typing, scratch: types.Array, places: types.BaseNamedTuple, taps: types.Literal
) -> Typed:
    def emit(builder: Builder, scratch: Memory, places: _InSlices, _: Value) -> None:
        _emit_line(FilterEmitter(builder, scratch, places.taps, taps.literal_value), places)

    return typed(types.void(scratch, places, taps), emit)


def _emit_band(code: FilterEmitter, places: _InSlices, fields: int) -> None:
    """Each vector of the history. After u and d belong their squares, and then their product."""
    builder = code.builder
    slots = _slots(code, places)
    kept = min(fields, 2)  # in the history
    vectors = kept * BAND_ROWS  # in its column
    with cgutils.for_range(builder, places.columns) as column:
        source = builder.mul(column.index, I64(ring_step(kept)))
        target = code.index(places.target, builder.mul(column.index, I64(ring_step(fields))))

        def powers(vector: Value, k: int) -> list[Value]:
            value = code.load(slots[k], builder.add(source, vector))
            return [value, builder.fmul(value, value)][:kept]

        def product(row: Value, k: int) -> list[Value]:
            u = code.index(slots[k], builder.add(source, row))
            return [builder.fmul(code.load(u, 0), code.load(u, BAND_ROWS))]

        with cgutils.for_range(builder, I64(vectors)) as vector:
            plain = code.index(target, vector.index)
            targets = [plain, code.index(plain, vectors)][:kept]
            code.filter(partial(powers, vector.index), 1, targets, I64(0))
        if fields > MOMENTS:
            with cgutils.for_range(builder, I64(BAND_ROWS)) as row:
                targets = [code.index(code.index(target, row.index), MOMENTS * BAND_ROWS)]
                code.filter(partial(product, row.index), 1, targets, I64(0))


def _emit_line(code: FilterEmitter, places: _InSlices) -> None:
    """Each vector of the target joins the ring as its newest slice, and is replaced by the blur."""
    builder = code.builder
    slots = _slots(code, places)
    with cgutils.for_range(builder, places.columns) as column:
        source = builder.mul(column.index, I64(len(slots)))
        target = code.index(places.target, column.index)
        newest = code.load(target, 0)
        code.scratch.store(code.index(slots[-1], source), newest)

        def read(k: int) -> list[Value]:
            return [newest if k == code.reach else code.load(slots[k], source)]

        code.filter(read, 1, [target], I64(0))
