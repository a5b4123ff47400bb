"""A volume's blur across slices, and its adjoint.

Each output needs as many slices as there are taps, which is more than the second-level cache
holds. So these blurs wait for memory, and are placed where they read least of it. The first works
on u and d, before there are four moments. The adjoint works on the coefficients.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from numba.core import cgutils, types
from numba.extending import intrinsic

from mssim_torch.kernels.ssim.cpu.blur import FilterEmitter
from mssim_torch.kernels.ssim.cpu.job import Job, job_record
from mssim_torch.kernels.ssim.cpu.places import scratch_of
from mssim_torch.kernels.ssim.cpu.scratch import Ring, ring_step
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.emitting import I64, Builder, Memory, Typed, Typing, Value, typed
from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.cpu.simd import lanes_of, load, splat, store


class _Places(NamedTuple):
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
def blur_slices(taps: int, squares: bool, working: torch.dtype) -> Address:
    """A function that blurs a band of a history into a ring, for the windows that start at slice z.

    With `squares` the history holds u and d, whose squares make two more fields. Else it has one.
    """

    def slices(job: Job, history: Ring, ring: Ring, z: int, band: int) -> None:
        places = _Places(
            taps=_taps_at(job),
            source=history.start + band * history.band_size,
            slot_size=history.size,
            oldest=z % taps,
            target=ring.start + band % ring.bands * ring.band_size,
            columns=job.packing.length,
        )
        if squares:
            _blur_moments(scratch_of(job), places, taps)
        else:
            _blur_mask(scratch_of(job), places, taps)

    return c_function(slices, taps, squares, working, job=job_record(working))


@cache
def blur_back_slices(taps: int, working: torch.dtype) -> Address:
    """A function that keeps the working row's coefficients as slice `z`, and blurs them back.

    The blur takes their place, if it `is_wanted`. A slice without windows is kept as zeros.
    """

    def slices_adjoint(job: Job, z: int, row: int, is_wanted: int) -> None:
        scratch = scratch_of(job)
        lanes = lanes_of(scratch)
        fields = 2 + job.gradients
        length = job.packing.length
        has_windows = (z >= job.depth.first) & (z < job.depth.last)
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
                places = _Places(_taps_at(job), ring, lanes, (z + 1) % taps, work, length)
                _blur_line(scratch, places, taps)
            else:
                for j in range(length):
                    store(scratch, newest + j * column_size, load(scratch, work + j * lanes))

    return c_function(slices_adjoint, taps, working, job=job_record(working))


def _slots(code: FilterEmitter, places: _Places) -> list[Value]:
    """Where each slice's first vector lies, from the oldest slice to the newest."""
    builder = code.builder
    count = I64(code.reach + 1)
    numbers = [
        builder.urem(builder.add(places.oldest, I64(k)), count) for k in range(count.constant)
    ]
    return [code.index(places.source, number, places.slot_size) for number in numbers]


def _typed_blur(
    scratch: types.Array,
    places: types.BaseNamedTuple,
    taps: types.Literal,
    emit_loop: Callable[[FilterEmitter, _Places], None],
) -> Typed:
    def emit(builder: Builder, scratch: Memory, places: _Places, _: Value) -> None:
        emit_loop(FilterEmitter(builder, scratch, places.taps, taps.literal_value), places)

    return typed(types.void(scratch, places, taps), emit)


@intrinsic(prefer_literal=True)
def _blur_moments(
    _: Typing, scratch: types.Array, places: types.BaseNamedTuple, taps: types.Literal
) -> Typed:
    return _typed_blur(scratch, places, taps, partial(_emit_band, fields=2, powers=2))


@intrinsic(prefer_literal=True)
def _blur_mask(
    _: Typing, scratch: types.Array, places: types.BaseNamedTuple, taps: types.Literal
) -> Typed:
    return _typed_blur(scratch, places, taps, partial(_emit_band, fields=1, powers=1))


@intrinsic(prefer_literal=True)
def _blur_line(
    _: Typing, scratch: types.Array, places: types.BaseNamedTuple, taps: types.Literal
) -> Typed:
    return _typed_blur(scratch, places, taps, _emit_line)


def _emit_band(code: FilterEmitter, places: _Places, fields: int, powers: int) -> None:
    """Each vector of the fields, and with two `powers` its square, which belongs after them all."""
    builder = code.builder
    slots = _slots(code, places)
    vectors = fields * BAND_ROWS  # in a column
    with (
        cgutils.for_range(builder, places.columns) as column,
        cgutils.for_range(builder, I64(vectors)) as vector,
    ):
        source = builder.add(builder.mul(column.index, I64(ring_step(fields))), vector.index)
        target = builder.add(
            builder.mul(column.index, I64(ring_step(powers * fields))), vector.index
        )
        plain = code.index(places.target, target)

        def read(k: int) -> list[Value]:
            value = code.load(slots[k], source)
            return [value, builder.fmul(value, value)][:powers]

        code.filter(read, 1, [plain, code.index(plain, vectors)][:powers], I64(0))


def _emit_line(code: FilterEmitter, places: _Places) -> None:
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
