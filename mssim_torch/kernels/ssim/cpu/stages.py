"""The closed form of `eager.py`, under the same names, each step over a band of rows.

Band k starts at `job.at.bands + k * job.at.band_size`; `offset` leads from there to `row`.
"""

from typing import Any

import numpy as np

from mssim_torch.kernels.ssim.cpu.tiles import history_index, output_index, read_block, row_index
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    fill,
    fma,
    fnma,
    if_less,
    lane_sum,
    lanes_of,
    load,
    splat,
    store,
    store_first,
)


def take_moments(job: Any, z: int, top: int, rows: int) -> None:
    """Read a band, keep its u and d, and leave the blurs of u, d, u² and d² in the four bands."""
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    at, masked, windows = job.at, job.mask.present != 0, job.columns.last - job.columns.first
    us, masks, pitch, width = (
        history_index(job, z, top),
        at.extra,
        at.pitch,
        windows + job.columns.reach,
    )
    ds, uu, dd = us + at.slice_size, at.bands + 2 * at.band_size, at.bands + 3 * at.band_size
    level, gap = splat(scratch, job.level), splat(scratch, job.gap)
    gain, zero, lanes = splat(scratch, job.gain), splat(scratch, 0.0), lanes_of(scratch)
    unread = 0
    for row in range(rows):
        line = row * pitch
        if row == unread:  # few enough to be still in the first-level cache below
            count = min(1024 // width + 1, rows - row)
            unread += count
            call(job.stages.read_rows, (job, job.x, z, top + row, count, us + line, 0.0))
            call(job.stages.read_rows, (job, job.y, z, top + row, count, ds + line, 0.0))
            if masked:
                call(job.stages.read_rows, (job, job.mask, z, top + row, count, masks + line, 1.0))
        for i in range(line, line + width, lanes):
            x, y = load(scratch, us + i), load(scratch, ds + i)
            u, d = ((x - level) + (y - level)) * gain, (x - y - gap) * gain
            if masked:
                keep = load(scratch, masks + i)
                u, d = if_less(zero, keep, u, zero), if_less(zero, keep, d, zero)
            store(scratch, us + i, u)
            store(scratch, ds + i, d)
            store(scratch, uu + i, u * u)
            store(scratch, dd + i, d * d)
        # Spare lanes of the last windows read on; they must stay finite to be weighted by zero.
        spare = line + (width + lanes - 1 & -lanes)
        if spare < line + (windows + lanes - 1 & -lanes) + job.columns.reach:
            for start in (us, ds, uu, dd):
                store(scratch, start + spare, zero)

    for k in range(4):
        band = at.bands + k * at.band_size
        source, view = (us + k * at.slice_size, job.x) if k < 2 else (band, job.y)
        ahead = row_index(job, view, z - job.depth_axis.pad, top + rows - job.row_axis.pad)
        ahead = view.address + (ahead + job.columns.first * view.column) * view.itemsize
        stride = view.row * view.itemsize * (k & 1)
        carry, resume = at.carries + k * at.carry_size, top - job.rows.first
        call(
            job.blur,
            (
                job.scratch,
                at.total,
                source,
                band,
                carry,
                resume,
                rows,
                windows,
                pitch,
                ahead,
                stride,
            ),
        )


def add_absolute_error(job: Any, z: int, top: int, rows: int) -> None:
    """Add Σ |x - y| over the tile's own pixels in the band just read."""
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    depth, axis, at = job.depth_axis, job.row_axis, job.at
    if not max(job.depth.start, depth.pad) <= z < min(job.depth.stop, depth.pad + depth.length):
        return
    low = max(top, job.rows.start, axis.pad) - top
    high = min(top + rows, job.rows.stop, axis.pad + axis.length) - top
    ds, pitch, zero = history_index(job, z, top) + at.slice_size, at.pitch, splat(scratch, 0.0)
    gap = splat(scratch, job.gap) * splat(scratch, job.gain)
    for c in range(0, job.columns.stop - job.columns.first, lanes_of(scratch)):
        column = zero
        for row in range(low, high):
            column += absolute(load(scratch, ds + row * pitch + c) + gap)
        column = if_less(zero, load(scratch, at.own_pixels + c), column, zero)
        job.total += job.l1_scale * job.data_range * lane_sum(column)


def score(job: Any, z: int, row: int, rows: int, offset: int) -> None:
    """Add up w·(1 - SSIM) and w, and replace the four moments by the gradient's coefficients."""
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    ssim_map = array_at(job.map, job.output_size, scratch.dtype)
    at, first, width = job.at, job.columns.first, job.columns.last - job.columns.first
    band, owned, weights = at.band_size, at.owned, at.exists
    want_map, want_x, want_y = job.want_map != 0, job.want_x != 0, job.want_y != 0
    zero, one, two = splat(scratch, 0.0), splat(scratch, 1.0), splat(scratch, 2.0)
    c1, c2 = splat(scratch, 2 * job.c1), splat(scratch, 2 * job.c2)
    luminance, gain = splat(scratch, job.luminance), splat(scratch, job.gain)
    level, gap = splat(scratch, 2 * job.level) * gain, splat(scratch, job.gap) * gain * luminance
    for r in range(rows):
        if job.weight.present:
            weights = at.extra
            store(scratch, weights + (width & -lanes_of(scratch)), zero)
            start = row_index(job, job.weight, z, row + r) + first * job.weight.column
            read_block(job, job.weight, start, np.int64(1), width, weights)
        line, out = at.bands + offset + r * at.pitch, output_index(job, z, row + r, first)
        total, mass = zero, zero
        for c in range(0, width, lanes_of(scratch)):
            i = line + c
            mean_u, mean_d = load(scratch, i), load(scratch, i + band)
            var_u = fnma(mean_u, mean_u, load(scratch, i + 2 * band))
            var_d = fnma(mean_d, mean_d, load(scratch, i + 3 * band))
            var_u, var_d = if_less(var_u, zero, zero, var_u), if_less(var_d, zero, zero, var_d)
            full_u, full_d = mean_u + level, fma(mean_d, luminance, gap)
            full_dd = full_d * full_d
            over_b1 = two / (fma(full_u, full_u, c1) + full_dd)
            over_b2 = two / (var_u + var_d + c2)
            lum_loss, cs_loss = full_dd * over_b1, var_d * over_b2
            cs = one - cs_loss
            loss = fma(lum_loss, cs, cs_loss)
            weight = load(scratch, weights + c)
            counted = weight * load(scratch, owned + c)
            total, mass = fma(counted, loss, total), mass + counted
            if want_map:
                store_first(ssim_map, out + c, one - loss, width - c)
            if want_x:
                by_cs, by_lum = fnma(lum_loss, weight, weight) * over_b2, cs * weight * over_b1
                slope_u = by_cs * cs_loss
                slope_d = fnma(two, by_cs, slope_u)
                base_u = fnma(slope_u, mean_u, by_lum * full_u * lum_loss)
                base_d = fnma(slope_d, mean_d, by_lum * full_d * (lum_loss - two))
                store(scratch, i, slope_u)
                store(scratch, i + band, slope_d)
                store(scratch, i + 2 * band, base_u + base_d)
                if want_y:
                    store(scratch, i + 3 * band, base_u - base_d)
        if z >= job.depth.start and row + r >= job.rows.start:
            job.total += job.scale * lane_sum(total)
            if job.weight.present:
                job.mass += lane_sum(mass)


def blur_slices(job: Any, adjoint: int, z: int, row: int, rows: int, offset: int) -> None:
    """Keep the bands as slice `z` of their slabs, and replace them by the blur across slices."""
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    at, depth, lanes, taps = job.at, job.depth, lanes_of(scratch), job.depth_axis.taps
    size, pitch, width = at.slice_size, at.pitch, job.columns.last - job.columns.first
    low = max(z - depth.reach, depth.first)
    high = min(z + 1, depth.last) if adjoint else z + 1
    if z < (depth.written if adjoint else depth.first + depth.reach):
        high = low  # nothing reads this blur
    first_tap = (job.row_axis.taps + job.column_axis.taps + depth.reach - z) * lanes
    newest, oldest = z % taps * size, low % taps
    for k in range(3 if adjoint and not job.want_y else 4):
        band = at.bands + k * at.band_size + offset
        slab = at.slabs + (4 * adjoint + k) * taps * size + (row - job.rows.first) * pitch
        for r in range(rows):
            for i in range(r * pitch, r * pitch + width, lanes):
                store(scratch, slab + newest + i, load(scratch, band + i))
                total, slot = splat(scratch, 0.0), oldest
                for source in range(low, high):
                    tap = load(scratch, first_tap + source * lanes)
                    total = fma(tap, load(scratch, slab + slot * size + i), total)
                    slot = slot + 1 if slot + 1 < taps else 0
                store(scratch, band + i, total)


def write_gradient(job: Any, z: int, row: int, filled: int, rows: int, offset: int) -> None:
    """Blur the coefficients, of which `filled` rows exist, and combine them with u and d."""
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    grad_x = array_at(job.grad_x, job.output_size, scratch.dtype)
    grad_y = array_at(job.grad_y, job.output_size, scratch.dtype)
    at, span, lanes, want_y = job.at, job.columns, lanes_of(scratch), job.want_y != 0
    band, pitch, margin, zero = at.band_size, at.pitch, at.margin, splat(scratch, 0.0)
    width, skipped = span.unwritten - span.written, span.written - span.first
    edge = (span.last - span.first + lanes - 1) & -lanes
    for k in range(3 + want_y):
        start = at.bands + k * band + offset
        for r in range(rows):  # the blur reads zeros where there is no window
            line = start + r * pitch
            fill(scratch, line - margin, line, zero)
            fill(scratch, line + edge * (r < filled), line + span.stop - span.first, zero)
        ahead = output_index(job, z, row, span.written) * scratch.itemsize
        ahead += job.grad_y if k == 3 else job.grad_x
        stride = span.outputs * scratch.itemsize * (k >= 2)
        carry, resume = at.carries + (4 + k) * at.carry_size, row - job.rows.first
        source, target = start + skipped - span.reach, start - margin
        call(
            job.blur,
            (
                job.scratch,
                at.total,
                source,
                target,
                carry,
                resume,
                rows,
                width,
                pitch,
                ahead,
                stride,
            ),
        )

    gain = splat(scratch, -job.scale * job.gain)
    gap = splat(scratch, job.gap) * splat(scratch, job.gain)
    l1_scale, own = splat(scratch, job.l1_scale), at.own_pixels + skipped
    mixes_l1 = (job.l1_scale != 0) & (0 <= z - job.depth_axis.pad < job.depth_axis.length)
    for r in range(max(job.rows.written - row, 0), rows):
        line, us = at.bands - margin + offset + r * pitch, history_index(job, z, row + r) + skipped
        ds, out = us + at.slice_size, output_index(job, z, row + r, span.written)
        adds_l1 = mixes_l1 & (0 <= row + r - job.row_axis.pad < job.row_axis.length)
        for c in range(0, width, lanes):
            i, d = line + c, load(scratch, ds + c)
            along_u = load(scratch, us + c) * load(scratch, i)
            along_d = d * load(scratch, i + band) * gain
            if adds_l1:
                step, error = l1_scale * load(scratch, own + c), d + gap
                along_d += if_less(zero, error, step, if_less(error, zero, zero - step, zero))
            shared = along_u + load(scratch, i + 2 * band)
            store_first(grad_x, out + c, fma(shared, gain, along_d), width - c)
            if want_y:
                shared = along_u + load(scratch, i + 3 * band)
                store_first(grad_y, out + c, shared * gain - along_d, width - c)
