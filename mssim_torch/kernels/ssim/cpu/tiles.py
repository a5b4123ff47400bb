"""The start and the end of a task: which pixels its tile covers, and their sums."""

from typing import Any

import numpy as np

from mssim_torch.kernels.ssim.cpu.centring import Centres, find_centres
from mssim_torch.kernels.ssim.cpu.layout import (
    ERROR,
    IN_OUT,
    IN_X,
    IN_Y,
    LOSS,
    MASS,
    STAGED,
    SUMS,
    TABLES,
    Span,
)
from mssim_torch.kernels.ssim.cpu.places import scratch_of, table_address
from mssim_torch.runtime.cpu.compiler import macro
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import plane_index
from mssim_torch.runtime.cpu.simd import (
    array_at,
    fill,
    if_less,
    lanes_of,
    load,
    splat,
    store,
)

_SPANS = np.dtype([(axis, record_of(Span)) for axis in ("depth", "rows", "columns")])


@macro
def totals_of(job: Any) -> Any:
    return array_at(job.scratch + job.at.totals * job.real.itemsize, SUMS * job.at.line, np.float64)


def start_tile(job: Any, tile: int, plane: int) -> None:
    """Locate the tile, mark its columns, and give each plane's lanes their centres and gain."""
    scratch, at, span, packing = scratch_of(job), job.at, job.columns, job.packing
    job.tile, job.plane, job.present_planes = tile, plane, min(packing.planes, job.planes - plane)
    spans = array_at(job.spans, job.tiles, _SPANS)[tile]
    job.depth, job.rows, job.columns = spans.depth, spans.rows, spans.columns
    left, room, lanes = (
        span.first - job.column_axis.pad,
        packing.segments * packing.length,
        lanes_of(scratch),
    )
    job.is_inside = (left >= 0) & (left + room <= job.column_axis.length)
    tables = array_at(table_address(job, 0), TABLES * lanes, np.int64)
    centres = Centres(0.0, 0.0, 0.0)
    peak = job.data_range
    for k in range(packing.planes):
        if k < job.present_planes:  # lanes that have no plane repeat the last
            image, channel = divmod(plane + k, job.channels)
            if job.has_ranges:
                peak = array_at(job.ranges, job.planes, np.float64)[plane + k]
            centres = find_centres(job, plane + k, job.harmless_span * peak)
        for segment in range(packing.segments):
            lane, column = k * packing.segments + segment, left + segment * packing.length
            scratch[np.uint64(at.centre_x + lane)] = centres.x
            scratch[np.uint64(at.centre_y + lane)] = centres.y
            scratch[np.uint64(at.centre_difference + lane)] = centres.difference
            scratch[np.uint64(at.gain + lane)] = 1 / peak
            tables[np.uint64(STAGED * lanes + lane)] = lane * packing.length
            for which, view in ((IN_X, job.x), (IN_Y, job.y), (IN_OUT, job.out_x)):
                tables[np.uint64(which * lanes + lane)] = (
                    plane_index(view, image, channel) + column * view.column
                )

    zero, one, gain = splat(scratch, 0.0), splat(scratch, 1.0), load(scratch, at.gain)
    store(scratch, at.centre_u, (load(scratch, at.centre_x) + load(scratch, at.centre_y)) * gain)
    store(scratch, at.centre_d, load(scratch, at.centre_difference) * gain)
    windows, pad = splat(scratch, span.last - span.first), job.column_axis.pad - span.first
    low, high = splat(scratch, pad), splat(scratch, pad + job.column_axis.length)
    for j in range(packing.length):
        column = load(scratch, at.first_pixel) + splat(scratch, j)
        store(scratch, at.exists + j * lanes, if_less(column, windows, one, zero))
        store(
            scratch,
            at.is_pixel + j * lanes,
            if_less(column, low, zero, if_less(column, high, one, zero)),
        )
    fill(scratch, at.sums, at.totals + 2 * SUMS * at.line, zero)


def finish_tile(job: Any) -> None:
    """Add up the tile's own columns from left to right, wherever the packing has put them."""
    sums, totals = array_at(job.sums, 2 * job.planes * job.tiles, np.float64), totals_of(job)
    span, length, lanes = job.columns, job.packing.length, lanes_of(scratch_of(job))
    left, right = job.column_axis.pad, job.column_axis.pad + job.column_axis.length
    for k in range(job.present_planes):
        loss, mass, error, lane, j = 0.0, 0.0, 0.0, k * job.packing.segments, 0
        for column in range(span.first, span.stop):
            at = j * lanes + lane
            if span.start <= column < span.last:
                loss += totals[np.uint64(LOSS * job.at.line + at)]
                mass += totals[np.uint64(MASS * job.at.line + at)]
            if (job.l1_scale != 0) & (column >= span.start) & (left <= column) & (column < right):
                error += totals[np.uint64(ERROR * job.at.line + at)]
            lane, j = (lane + 1, 0) if j + 1 == length else (lane, j + 1)
        at = (job.plane + k) * job.tiles + job.tile
        sums[np.uint64(at)] = 2 * job.scale * loss + job.l1_scale * error
        sums[np.uint64(job.planes * job.tiles + at)] = mass
