"""The blur down the columns of a band, from a ring to lines that descend from `target`."""

from functools import cache, partial
from itertools import product
from typing import NamedTuple

import torch
from numba.core import cgutils, types
from numba.extending import intrinsic

from mssim_torch.kernels.ssim.cpu.blur import FilterEmitter, fits_two_fields, outputs_at_once
from mssim_torch.kernels.ssim.cpu.job import Job, job_record
from mssim_torch.kernels.ssim.cpu.places import scratch_of
from mssim_torch.kernels.ssim.cpu.scratch import MOMENTS, Ring
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.emitting import (
    I64,
    Builder,
    Memory,
    Typed,
    Typing,
    Value,
    emit_prefetch,
    typed,
)
from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.readers import View
from mssim_torch.runtime.tensors import ceil_div


class _Places(NamedTuple):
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
def blur_down(taps: int, rows: int, squares: bool, working: torch.dtype) -> Address:
    """A function that blurs the first `rows` of a ring's band down the columns.

    Row r gets the windows whose last row is row r of the band. With `squares` the ring is the
    history, whose squares make two more fields. Meanwhile a band of `prefetched` is fetched from
    `ahead`, half its rows with each field.
    """
    lanes = VECTOR_BYTES // working.itemsize

    def down(
        job: Job, ring: Ring, band: int, target: int, prefetched: View, ahead: Address
    ) -> None:
        places = _Places(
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
        _down(scratch_of(job), places, taps, rows, squares)

    return c_function(down, taps, rows, squares, working, job=job_record(working))


@intrinsic(prefer_literal=True)
def _down(
    _: Typing,
    scratch: types.Array,
    places: types.BaseNamedTuple,
    taps: types.Literal,
    rows: types.Literal,
    squares: types.Literal,
) -> Typed:
    def emit(builder: Builder, scratch: Memory, places: _Places, *_: Value) -> None:
        code = FilterEmitter(builder, scratch, I64(0), taps.literal_value)
        _ColumnBlur(code, places, rows.literal_value, squares.literal_value).emit()

    return typed(types.void(scratch, places, taps, rows, squares), emit)


class _ColumnBlur:
    """Writes the loop over a band's fields and columns."""

    def __init__(self, code: FilterEmitter, places: _Places, rows: int, squares: bool) -> None:
        self.code = code
        self.places = places
        self.rows = rows
        self.block = min(rows, outputs_at_once(code.reach + 1))
        # Each pass over a column blurs these powers of its values. They share one if registers
        # allow.
        self.passes = [[1]]
        if squares:
            self.passes = [[1, 2]] if fits_two_fields(code.reach + 1, self.block) else [[1], [2]]

    def emit(self) -> None:
        """Blur every column of every field."""
        code, places = self.code, self.places
        builder = code.builder
        bands = self._bands_newest_first()
        to_next_row = builder.mul(places.line, I64(-MOMENTS))  # the lines descend
        with (
            cgutils.for_range(builder, places.columns) as column,
            cgutils.for_range(builder, places.fields) as field,
        ):
            in_band = builder.mul(column.index, places.step)
            in_band = code.index(in_band, builder.mul(field.index, I64(BAND_ROWS)))
            target = code.index(places.target, column.index)
            target = builder.sub(target, builder.mul(field.index, places.line))
            sources = [builder.add(band, in_band) for band in bands]
            self._prefetch(field.index, column.index)
            for powers, first in product(self.passes, range(0, self.rows, self.block)):
                row = code.index(target, first, to_next_row)
                # A field's square is the field after the next.
                targets = [code.index(row, 2 - 2 * power, places.line) for power in powers]
                code.filter(
                    partial(self._read, sources, first, powers), self.block, targets, to_next_row
                )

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

    def _read(self, sources: list[Value], first: int, powers: list[int], i: int) -> list[Value]:
        """Input i of the outputs from row `first` on. Rows above the band lie in older ones."""
        band, row = divmod(first + i - self.code.reach, BAND_ROWS)
        value = self.code.load(sources[-band], row)
        return [value if power == 1 else self.code.builder.fmul(value, value) for power in powers]

    def _prefetch(self, field: Value, column: Value) -> None:
        code, places = self.code, self.places
        first_row = code.builder.mul(field, I64(self.rows // 2))
        start = code.index(places.ahead, column, places.ahead_step)
        start = code.index(start, first_row, places.ahead_row)
        for row in range(self.rows // 2):
            emit_prefetch(code.builder, code.index(start, row, places.ahead_row))
