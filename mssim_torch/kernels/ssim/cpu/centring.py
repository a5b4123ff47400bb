"""The centres of one plane's tile, by the rule of `kernels/ssim/centring.py`."""

from typing import NamedTuple

import numpy as np

from mssim_torch.kernels.ssim.centring import HARMLESS_DIFFERENCE, LONGEST_LIFT
from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.places import scratch_of, staged_band
from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.hints import Floats
from mssim_torch.runtime.cpu.simd import (
    at_least,
    at_most,
    if_less,
    lane_max,
    lane_min,
    lanes_of,
    load,
    splat,
    store,
)

# A tile of this many rows has three of them sampled, and a shorter one only its middle row.
_TALL = 64


class Centres(NamedTuple):
    """In the images' units."""

    x: float
    y: float
    difference: float


class Bounds(NamedTuple):
    """Of the values seen so far. Before the first, `low` is above `high`."""

    low: float
    high: float


@helper
def find_centres(job: Job, plane: int, harmless_span: float) -> Centres:
    """Read a few rows. Unless they come near zero, read on until some do or the tile ends."""
    scratch = scratch_of(job)
    rows = job.rows.tile_last + job.rows.reach - job.rows.tile_first
    slices = job.depth.tile_last + job.depth.reach - job.depth.tile_first
    samples = 3 if rows >= _TALL else 1
    x = y = difference = Bounds(np.inf, -np.inf)
    is_near_zero = False
    for step in range(samples + rows * slices):
        line = step - samples
        if step < samples:  # evenly spread over the middle slice
            line = slices // 2 * rows + rows * (2 * step + 1) // (2 * samples)
        vectors = _stage_row(job, plane, line // rows, line % rows)
        x = _widened(x, scratch, staged_band(job, 0), vectors)
        y = _widened(y, scratch, staged_band(job, 1), vectors)
        difference = _widened(difference, scratch, staged_band(job, 2), vectors)
        is_near_zero = (
            (_distance_from_zero(x) <= harmless_span)
            & (_distance_from_zero(y) <= harmless_span)
            & (_distance_from_zero(difference) <= HARMLESS_DIFFERENCE * harmless_span)
        )
        if is_near_zero & (step + 1 >= samples):
            break

    nearest = Centres(0.0, 0.0, 0.0)
    if not is_near_zero:  # so the bounds are those of the whole tile
        nearest = Centres(_nearest_zero(x), _nearest_zero(y), _nearest_zero(difference))
    middle_x, middle_y = _middle(x, nearest.x), _middle(y, nearest.y)
    lift = _nearest_zero(Bounds(min(middle_x, middle_y), max(middle_x, middle_y)))
    lift = lift if abs(lift) <= LONGEST_LIFT * harmless_span else 0.0
    return Centres(nearest.x + lift, nearest.y + lift, nearest.difference)


@helper
def _stage_row(job: Job, plane: int, z: int, row: int) -> int:
    """Put x, y and x - y of one of the tile's rows in the staged bands, and count their vectors.

    What must not count becomes NaN: masked pixels, zero padding, and the last vector's overhang.
    """
    scratch = scratch_of(job)
    lanes = lanes_of(scratch)
    xs = staged_band(job, 0)
    ys = staged_band(job, 1)
    third = staged_band(job, 2)
    last = (job.columns.last + job.columns.reach - job.columns.first - 1) & -lanes
    z += job.depth.tile_first
    row += job.rows.tile_first
    zero = splat(scratch, 0.0)
    absent = splat(scratch, np.nan)
    store(scratch, xs + last, absent)
    store(scratch, ys + last, absent)
    call(job.stages.read_rows, (job, job.x, plane, z, row, 1, xs, np.nan))
    call(job.stages.read_rows, (job, job.y, plane, z, row, 1, ys, np.nan))
    if job.mask.present:
        call(job.stages.read_rows, (job, job.mask, plane, z, row, 1, third, 0.0))
    for i in range(0, last + 1, lanes):
        if job.mask.present:
            mask = load(scratch, third + i)
            store(scratch, xs + i, if_less(zero, mask, load(scratch, xs + i), absent))
            store(scratch, ys + i, if_less(zero, mask, load(scratch, ys + i), absent))
        store(scratch, third + i, load(scratch, xs + i) - load(scratch, ys + i))
    return last // lanes + 1


@helper
def _widened(bounds: Bounds, scratch: Floats, start: int, vectors: int) -> Bounds:
    """The bounds with a staged row taken in. NaN is passed over."""
    low = splat(scratch, bounds.low)
    high = splat(scratch, bounds.high)
    for i in range(vectors):
        values = load(scratch, start + i * lanes_of(scratch))
        low = at_most(low, values)
        high = at_least(high, values)
    return Bounds(lane_min(low), lane_max(high))


@helper
def _distance_from_zero(bounds: Bounds) -> float:
    """Not above 0 if both signs were seen, and infinite if nothing was."""
    return max(bounds.low, -bounds.high)


@helper
def _nearest_zero(bounds: Bounds) -> float:
    return max(bounds.low, 0.0) + min(bounds.high, 0.0) if bounds.low <= bounds.high else 0.0


@helper
def _middle(bounds: Bounds, origin: float) -> float:
    """The way from `origin` to the middle of the span that holds it and the bounds."""
    return (min(bounds.low - origin, 0.0) + max(bounds.high - origin, 0.0)) / 2
