"""How the gradient and the map leave scratch memory."""

from typing import Any

import numpy as np

from mssim_torch.kernels.ssim.cpu.layout import BAND_ROWS, IN_OUT, REFLECT, ZEROS, ring_step
from mssim_torch.kernels.ssim.cpu.places import (
    blurred_line,
    history_start,
    in_staged,
    in_tensor,
    row_index,
    scratch_of,
    source,
    staged_band,
)
from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.simd import fma, fnma, if_less, lanes_of, load, splat, store

_HISTORY_STEP = ring_step(2)


def gradient_writer(want_y: bool, has_l1: bool) -> Any:
    def write_gradient(job: Any, z: int, row: int, rows: int, skipped: int) -> None:
        """Combine the blurred coefficients with u and d, for rows from the band's `skipped` on."""
        scratch, at, length = scratch_of(job), job.at, job.packing.length
        lanes, line, ring = lanes_of(scratch), at.line, at.history
        zero, gain = splat(scratch, 0.0), splat(scratch, 4 * job.scale) * load(scratch, at.gain)
        centre_d, is_pixel = load(scratch, at.centre_d), at.is_pixel
        band, place = divmod(row - job.rows.first, BAND_ROWS)
        history, slot = history_start(job, z), band % ring.bands
        for r in range(rows):
            slopes = blurred_line(job, skipped + r, 0)
            us = history + slot * ring.band_size + place * lanes
            if has_l1:
                is_real = (
                    0 <= z - job.depth_axis.pad < job.depth_axis.length
                    and 0 <= row + r - job.row_axis.pad < job.row_axis.length
                )
                l1_scale = splat(scratch, job.l1_scale * is_real)
            for j in range(length):
                i, pixel = slopes + j * lanes, us + j * _HISTORY_STEP * lanes
                u, d = load(scratch, pixel), load(scratch, pixel + BAND_ROWS * lanes)
                slope_u, slope_d, signs = load(scratch, i), load(scratch, i - line), zero
                own = fnma(d, slope_d, fnma(u, slope_u, load(scratch, i - 2 * line))) * gain
                if has_l1:
                    size, error = l1_scale * load(scratch, is_pixel + j * lanes), d + centre_d
                    signs = if_less(zero, error, size, if_less(error, zero, zero - size, zero))
                    own += signs
                store(scratch, i, own)
                if want_y:
                    other = fma(d, slope_d, fnma(u, slope_u, load(scratch, i - 3 * line))) * gain
                    store(scratch, i - line, other - signs)
            place += 1
            if place == BAND_ROWS:
                place, slot = 0, slot + 1 if slot + 1 < ring.bands else 0

        # Segments that are all this tile's to write go straight to the tensor.
        is_whole = job.columns.unwritten - job.columns.written == job.packing.segments * length
        is_direct = is_whole & (job.padding <= ZEROS) & (job.out_x.column == 1)
        for k in range(1 + want_y):
            view = job.out_y if k else job.out_x
            rows_at = (
                in_tensor(job, view, IN_OUT, z, row)
                if is_direct
                else in_staged(job, staged_band(job, 0))
            )
            blurred = (job.scratch, at.total, blurred_line(job, skipped, k), -4 * line)
            call(job.stages.from_segments, rows_at + blurred + (rows, length))
            if not is_direct:
                call(job.stages.write_rows, (job, view, z, row, rows))

    return write_gradient


@helper
def _is_first_copy(axis: Any, padding: int, position: int) -> bool:
    """Whether no earlier position shows the same pixel."""
    if position >= axis.pad + axis.length:
        return False
    if padding == REFLECT:
        return position <= axis.pad or position > 2 * axis.pad
    return position == 0 or position > axis.pad


def write_rows(job: Any, view: Any, z: int, row: int, rows: int) -> None:
    """Write staged rows of the gradient, where the padding has none."""
    span, room = job.columns, job.packing.segments * job.packing.length
    z, row, line = (
        z - job.depth_axis.pad,
        row - job.row_axis.pad,
        staged_band(job, 0) + span.written - span.first,
    )
    for k in range(job.present_planes):
        at = (
            row_index(job, view, job.plane + k, z, row)
            + (span.written - job.column_axis.pad) * view.column
        )
        call(
            job.writer,
            (
                view,
                at,
                rows,
                span.unwritten - span.written,
                job.scratch,
                job.at.total,
                line + k * room,
                job.at.pitch,
            ),
        )


def fold_rows(job: Any, view: Any, z: int, row: int, rows: int) -> None:
    """`write_rows` where the gradient of a mirrored or repeated pixel goes to its source.

    A tile at the border holds both, and meets them in the same order every time.
    """
    scratch, span, axis, padding = scratch_of(job), job.columns, job.column_axis, job.padding
    pitch, lanes, spare = job.at.pitch, lanes_of(scratch), staged_band(job, 1)
    left, right = max(span.written, axis.pad), min(span.unwritten, axis.pad + axis.length)
    before, count, room = (
        left - span.written,
        right - left,
        job.packing.segments * job.packing.length,
    )
    out_z, is_new_slice = (
        source(job.depth_axis, padding, z),
        _is_first_copy(job.depth_axis, padding, z),
    )
    for k in range(job.present_planes):
        origin, done = staged_band(job, 0) + k * room - span.first, 0
        for n in range(span.unwritten - span.written - count):
            column = span.written + n if n < before else right + n - before
            shown = source(axis, padding, column) + axis.pad
            for line in range(origin, origin + rows * pitch, pitch):
                scratch[np.uint64(line + shown)] += scratch[np.uint64(line + column)]
        while done < rows:
            position, line = row + done, origin + done * pitch + left
            at = row_index(job, view, job.plane + k, out_z, source(job.row_axis, padding, position))
            at, run = at + (left - axis.pad) * view.column, 1
            if not (is_new_slice and _is_first_copy(job.row_axis, padding, position)):
                call(view.reader, (view, at, 1, count, job.scratch, scratch.size, spare, pitch))
                for c in range(0, count, lanes):
                    store(scratch, spare + c, load(scratch, spare + c) + load(scratch, line + c))
                line = spare
            elif position >= 2 * job.row_axis.pad + 1:
                run = min(rows - done, job.row_axis.pad + job.row_axis.length - position)
            call(job.writer, (view, at, run, count, job.scratch, scratch.size, line, pitch))
            done += run


def write_map(job: Any, z: int, row: int, low: int, high: int) -> None:
    """Take the working row of windows. Those from `low` to `high` are written together."""
    view, span, at, staged = job.out_x, job.columns, job.at, staged_band(job, 0)
    line = in_staged(job, staged + (row - low) * at.pitch)
    call(
        job.stages.from_segments, line + (job.scratch, at.total, at.work, 0, 1, job.packing.length)
    )
    for k in range(job.present_planes if row + 1 == high else 0):
        first, start = (
            row_index(job, view, job.plane + k, z, low) + span.first,
            staged + k * job.packing.segments * job.packing.length,
        )
        call(
            job.writer,
            (
                view,
                first,
                high - low,
                span.last - span.first,
                job.scratch,
                at.total,
                start,
                at.pitch,
            ),
        )
