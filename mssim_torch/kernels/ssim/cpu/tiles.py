"""Which pixels a task's tile covers, and their sums."""

import numpy as np

from mssim_torch.kernels.ssim.cpu.centring import Centres, find_centres
from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.parts import Part
from mssim_torch.kernels.ssim.cpu.places import is_settled, scratch_of, table_address, totals_of
from mssim_torch.kernels.ssim.cpu.scratch import (
    ERROR,
    IN_OUT,
    IN_X,
    IN_Y,
    LOSS,
    MASS,
    PROBES,
    STAGED,
    TABLES,
)
from mssim_torch.runtime.cpu.compiler import helper, macro
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import plane_index
from mssim_torch.runtime.cpu.simd import array_at, fill, if_less, lanes_of, load, splat, store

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

    _prepare_lanes(job, left)
    _mark_columns(job)
    scratch = scratch_of(job)
    fill(scratch, job.at.sums, job.at.probes + 2 * PROBES * lanes_of(scratch), splat(scratch, 0.0))


@macro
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


@macro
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
            if job.l1_scale != 0:
                value += job.l1_scale * _total(job, ERROR, k, first_pixel, last_pixel)
            sums[np.uint64(place)] = value
            if job.weight.present:
                mass = _total(job, MASS, k, span.start, span.last)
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
