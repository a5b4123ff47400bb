"""The start and the end of a task: which pixels its tile covers, their centre, and their sums."""

from typing import Any

import numpy as np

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
from mssim_torch.kernels.ssim.cpu.places import scratch_of, staged_band, table_address
from mssim_torch.runtime.cpu.compiler import helper, macro
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import plane_index
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    fill,
    if_less,
    lane_sum,
    lanes_of,
    load,
    splat,
    store,
)

_SPANS = np.dtype([(axis, record_of(Span)) for axis in ("depth", "rows", "columns")])


@macro
def totals_of(job: Any) -> Any:
    return array_at(job.scratch + job.at.totals * job.real.itemsize, SUMS * job.at.line, np.float64)


@helper
def _centre(job: Any, scratch: Any, plane: int) -> tuple[float, float]:
    """A plane's `level` and `gap`: the means of (x + y) / 2 and x - y over a few of its rows.

    Second moments are taken about them, or float32 would cancel on data far from zero. Masked and
    non-finite pixels are passed over, and the search goes on until it meets another.
    """
    zero, one, huge = splat(scratch, 0.0), splat(scratch, 1.0), splat(scratch, 1e30)
    xs, ys, masks = staged_band(job, 0), staged_band(job, 1), staged_band(job, 2)
    width = job.columns.last + job.columns.reach - job.columns.first
    rows = job.rows.last + job.rows.reach - job.rows.first
    slices = job.depth.last + job.depth.reach - job.depth.first
    samples, lanes = 1 + 2 * (rows >= 64), lanes_of(scratch)
    total, gap, count = zero, zero, zero
    for attempt in range(-samples, rows * slices):
        spread = slices // 2 * rows + rows * (-2 * attempt - 1) // (2 * samples)
        line = spread if attempt < 0 else attempt
        z, row = job.depth.first + line // rows, job.rows.first + line % rows
        store(scratch, xs + (width - 1 & -lanes), splat(scratch, np.nan))
        call(job.stages.read_rows, (job, job.x, plane, z, row, 1, xs, np.nan))
        call(job.stages.read_rows, (job, job.y, plane, z, row, 1, ys, 0.0))
        if job.mask.present:
            call(job.stages.read_rows, (job, job.mask, plane, z, row, 1, masks, 0.0))
        for c in range(0, width, lanes):
            x, y = load(scratch, xs + c), load(scratch, ys + c)
            usable = if_less(absolute(x) + absolute(y), huge, one, zero)
            if job.mask.present:
                usable = if_less(zero, load(scratch, masks + c), usable, zero)
            total += if_less(zero, usable, x + y, zero)
            gap += if_less(zero, usable, x - y, zero)
            count += usable
        found = lane_sum(count)
        if attempt >= -1 and found > 0:
            return lane_sum(total) / found / 2, lane_sum(gap) / found
    return 0.0, 0.0


def start_tile(job: Any, tile: int, plane: int) -> None:
    """Locate the tile, mark its columns, and give each plane's lanes their centre and gain."""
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
    level, gap, peak = 0.0, 0.0, job.data_range
    for k in range(packing.planes):
        if k < job.present_planes:  # lanes that have no plane repeat the last
            level, gap = _centre(job, scratch, plane + k)
            image, channel = divmod(plane + k, job.channels)
            peak = array_at(job.ranges, image + 1, np.float64)[image] if job.has_ranges else peak
        for segment in range(packing.segments):
            lane, column = k * packing.segments + segment, left + segment * packing.length
            scratch[np.uint64(at.level + lane)], scratch[np.uint64(at.gap + lane)] = level, gap
            scratch[np.uint64(at.gain + lane)] = 1 / peak
            tables[np.uint64(STAGED * lanes + lane)] = lane * packing.length
            for which, view in ((IN_X, job.x), (IN_Y, job.y), (IN_OUT, job.out_x)):
                tables[np.uint64(which * lanes + lane)] = (
                    plane_index(view, image, channel) + column * view.column
                )

    zero, one, gain = splat(scratch, 0.0), splat(scratch, 1.0), load(scratch, at.gain)
    store(scratch, at.scaled_level, (one + one) * load(scratch, at.level) * gain)
    store(scratch, at.scaled_gap, load(scratch, at.gap) * gain)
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
