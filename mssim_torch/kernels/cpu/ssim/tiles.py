"""What starts and ends a tile: its place, its centres (see `ssim/centring.py`), and its sums."""

from typing import NamedTuple

import numpy as np

from mssim_torch.kernels.cpu.ssim.job import (
    ERROR,
    IN_OUT,
    IN_X,
    IN_Y,
    LOSS,
    MASS,
    PROBES,
    STAGED,
    TABLES,
    Job,
    is_settled,
    next_kept,
    scratch_of,
    staged_band,
    table_address,
    totals_of,
)
from mssim_torch.kernels.cpu.ssim.tiling import Part
from mssim_torch.kernels.ssim.centring import HARMLESS_DIFFERENCE, LONGEST_LIFT
from mssim_torch.runtime.cpu.compiler import Floats, call, helper, record_of
from mssim_torch.runtime.cpu.readers import plane_index
from mssim_torch.runtime.cpu.simd import (
    array_at,
    at_least,
    at_most,
    fill,
    if_less,
    lane_max,
    lane_min,
    lanes_of,
    load,
    splat,
    store,
)

_PART = record_of(Part)


def start_tile(job: Job, part: int, plane: int) -> None:
    """Locate the tile, prepare the lanes and the columns, and clear the sums."""
    job.part = part
    job.plane = plane
    job.present_planes = min(job.packing.planes, job.planes - plane)
    spans = array_at(job.spans, job.parts, _PART)[part]
    job.depth = spans.depth
    job.rows = spans.rows
    job.columns = spans.columns
    left = job.columns.first - job.column_axis.pad
    right = left + job.packing.segments * job.packing.length
    job.is_inside = (left >= 0) & (right <= job.column_axis.length)
    windows = job.columns.last - job.columns.first
    is_one_segment = windows + job.columns.reach <= job.packing.length
    job.scored = windows if is_one_segment else job.packing.length

    _prepare_lanes(job, left)
    _mark_columns(job)
    scratch = scratch_of(job)
    fill(scratch, job.at.sums, job.at.probes + 2 * PROBES * lanes_of(scratch), splat(scratch, 0.0))
    if job.scored < job.packing.length:  # beyond those, the coefficients stay 0
        fill(scratch, job.at.work, job.at.blurred, splat(scratch, 0.0))
        fill(scratch, job.at.shares, job.at.shares + job.at.line, splat(scratch, 1.0))


@helper
def _prepare_lanes(job: Job, left: int) -> None:
    """Give each lane its plane's centres and gain, and note where its segment starts."""
    scratch = scratch_of(job)
    at = job.at
    packing = job.packing
    lanes = lanes_of(scratch)
    tables = array_at(table_address(job, 0), TABLES * lanes, np.int64)
    centres = Centres(0.0, 0.0, 0.0)
    data_range = job.data_range
    for k in range(packing.planes):
        if k < job.present_planes:  # lanes that have no plane repeat the last
            image, channel = divmod(job.plane + k, job.channels)
            if job.has_ranges:
                data_range = array_at(job.ranges, job.planes, np.float64)[job.plane + k]
            centres = find_centres(job, job.plane + k, job.harmless_span * data_range)
        for segment in range(packing.segments):
            lane = k * packing.segments + segment
            column = left + segment * packing.length
            scratch[np.uint64(at.centre_x + lane)] = centres.x
            scratch[np.uint64(at.centre_y + lane)] = centres.y
            scratch[np.uint64(at.centre_difference + lane)] = centres.difference
            scratch[np.uint64(at.gain + lane)] = 1 / data_range
            tables[np.uint64(STAGED * lanes + lane)] = lane * packing.length
            for table, view in ((IN_X, job.x), (IN_Y, job.y), (IN_OUT, job.out_x)):
                start = plane_index(view, image, channel) + column * view.column
                tables[np.uint64(table * lanes + lane)] = start

    gain = load(scratch, at.gain)
    store(scratch, at.centre_u, (load(scratch, at.centre_x) + load(scratch, at.centre_y)) * gain)
    store(scratch, at.centre_d, load(scratch, at.centre_difference) * gain)


@helper
def _mark_columns(job: Job) -> None:
    """Fill the lines `exists` and `is_pixel`."""
    scratch = scratch_of(job)
    at = job.at
    lanes = lanes_of(scratch)
    zero = splat(scratch, 0.0)
    one = splat(scratch, 1.0)
    windows = splat(scratch, job.columns.last - job.columns.first)
    pad = job.column_axis.pad - job.columns.first
    image_start = splat(scratch, pad)
    image_stop = splat(scratch, pad + job.column_axis.length)
    for j in range(job.packing.length):
        column = load(scratch, at.first_pixel) + splat(scratch, j)
        is_pixel = if_less(column, image_start, zero, if_less(column, image_stop, one, zero))
        store(scratch, at.exists + j * lanes, if_less(column, windows, one, zero))
        store(scratch, at.is_pixel + j * lanes, is_pixel)
    if job.column_axis.kept.stride > 1:
        for i in range(job.packing.length * lanes):
            window = job.columns.first + int(scratch[np.uint64(at.first_pixel + i % lanes)])
            window += i // lanes
            scratch[np.uint64(at.exists + i)] *= next_kept(job.column_axis, window) == window


def finish_sum(job: Job, number: int, is_counted: int) -> None:
    """Leave the columns' totals as the tile's sum of that number, and clear them."""
    if is_counted:
        sums = array_at(job.sums, 2 * job.planes * job.sums_per_plane, np.float64)
        span = job.columns
        axis = job.column_axis
        first_pixel = max(span.start, axis.pad)
        last_pixel = min(span.stop, axis.pad + axis.length)
        number += job.part // job.parts_per_tile * job.sums_per_tile
        for k in range(job.present_planes):
            if is_settled(job, job.plane + k):
                continue
            place = (job.plane + k) * job.sums_per_plane + number
            value = 2 * job.scale * _total(job, LOSS, k, span.start, span.last)  # they are halved
            errors = _total(job, ERROR, k, first_pixel, last_pixel) if job.needs.errors else 0.0
            sums[np.uint64(place)] = value + job.l1_scale * errors if job.needs.l1 else value
            mass = _total(job, MASS, k, span.start, span.last) if job.weight.present else errors
            sums[np.uint64(job.planes * job.sums_per_plane + place)] = mass
    totals = totals_of(job)
    fill(totals, 0, job.kept_sums * job.at.line, splat(totals, 0.0))


@helper
def _total(job: Job, kind: int, plane: int, start: int, stop: int) -> float:
    """Of those columns from left to right, wherever the packing has put them."""
    totals = totals_of(job)
    length = job.packing.length
    lanes = lanes_of(job.real)
    start -= job.columns.first
    stop -= job.columns.first
    total = 0.0
    for segment in range(job.packing.segments):
        lane = kind * job.at.line + plane * job.packing.segments + segment
        left = segment * length
        for vector in range(max(start - left, 0), min(stop - left, length)):
            total += totals[np.uint64(lane + vector * lanes)]
    return total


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
