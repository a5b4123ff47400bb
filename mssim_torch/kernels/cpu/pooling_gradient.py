"""The gradient of the pooling weights in closed form, in float64. `docs/maths.md` derives it.

    for each plane, on whichever thread is free:
        for each of its tiles:
            read the pixels
            sum them over blocks            → each block's luminance l and contrast c
            sum l², c², l·c over patches    → with the upstream gradient, each patch's coefficients
            sum those back over patches     → each block's coefficients
            sum those back over blocks      → the gradient, which is added to the result

A tile owns its patches, and they reach the pixels of a halo. So tiles add into each other's pixels,
and one thread takes all those of a plane:

    ┌ ─ ─ ─ ─ ─ ─ ┐
       ┌───────┬───────┐
    │  │ tile  │  │    │
       └───────┴───────┘
    └ ─ ─ halo ─ ─┘
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.cpu.pooling import (
    Job,
    Tile,
    Tiling,
    job_for,
    mirror,
    range_of,
    read_row,
    runner,
    tile_of,
)
from mssim_torch.kernels.pooling import DARKEST, FLATNESS, LEAST_WEIGHT, SOFTNESS, Pooling
from mssim_torch.runtime.cpu.compiler import Address, Floats, Vector, c_function, call, helper
from mssim_torch.runtime.cpu.processor import ABREAST
from mssim_torch.runtime.cpu.readers import STORAGE, copy_rows, plane_index, view_of
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    at_least,
    exact_inverse_root,
    fill,
    fma,
    fnma,
    if_less,
    lanes_of,
    load,
    load_abreast,
    splat,
    store,
)
from mssim_torch.runtime.tensors import ceil_div

# A tile's nine fields then take about a megabyte, as much as a second-level cache holds.
_TILING = Tiling(rows=96, columns=128, overhang=16)
# The fields. The last five hold a patch's sums, and then their coefficients.
_PIXELS, _MEAN, _ROOT, _CON, _LL, _CC, _LC, _L, _C, _FIELDS = range(10)
_WORKING_ROWS = 2  # before the fields


class _Fields(NamedTuple):
    """Where they lie in scratch."""

    start: int
    apart: int  # from one to the next
    pitch: int  # from row to row


def prepare(
    images: Tensor, mask: Tensor | None, _: Tensor | None, upstream: Tensor, *, pooling: Pooling
) -> Callable[..., Tensor]:
    job = job_for(images, mask, pooling, _TILING)
    rows = _WORKING_ROWS + _FIELDS * (ceil_div(job.height, job.down) + pooling.reach())
    job = job._replace(
        size=rows * job.pitch,
        upstream=view_of(upstream, torch.float64),
        block_sums=box_summer(pooling.block, 1),
        patch_sums=box_summer(pooling.samples, pooling.step),
    )
    return runner(_kernel(pooling._replace(data_range=1.0)), job, images.shape[:2].numel(), pooling)


def _kernel(pooling: Pooling) -> Address:
    centred, block, samples, _, _, dtype = pooling
    reach = pooling.reach()
    summed = _FIELDS if centred else _L  # the fields from _LL to here are summed over patches
    real = STORAGE[dtype]

    def differentiate(job: Job, plane: int, memory: Address) -> None:
        """The loops at the top of this file, for one plane."""
        scratch = array_at(memory, job.size, np.float64)
        out = array_at(job.out, job.out_size, real)
        start = _WORKING_ROWS * job.pitch
        fields = _Fields(start, (job.size - start) // _FIELDS, job.pitch)
        per_pixel = splat(scratch, block**-2.0)
        gain = splat(scratch, 1 / range_of(job, plane))
        for number in range(job.down * job.across):
            tile = tile_of(job, plane, number)
            pixel_rows = tile.rows + reach
            block_rows = pixel_rows - block + 1

            _read_pixels(job, tile, reach, gain, scratch, fields)
            _sum_fields(job.block_sums, scratch, fields, _MEAN, _CON, block_rows, 0)
            _describe_blocks(scratch, fields, block_rows, per_pixel)
            _sum_fields(job.patch_sums, scratch, fields, _LL, summed, tile.rows, 0)

            _weigh_patches(job, tile, scratch, fields, samples, centred)
            _clear_rows(scratch, fields, summed, tile.rows, pixel_rows)
            _sum_fields(job.patch_sums, scratch, fields, _LL, summed, block_rows, 1)
            _weigh_blocks(scratch, fields, block_rows, centred)
            _sum_fields(job.block_sums, scratch, fields, _LL, _LC, pixel_rows, 1)
            _add_gradient(job, tile, reach, gain * per_pixel, scratch, fields, out)

    return c_function(differentiate, *pooling)


@helper
def _sum_fields(
    summer: Address,
    scratch: Floats,
    fields: _Fields,
    first: int,
    stop: int,
    rows: int,
    adjoint: int,
) -> None:
    for k in range(first, stop):
        sum_boxes(summer, scratch, fields.pitch, fields.start + k * fields.apart, rows, adjoint)


@helper
def _clear_rows(scratch: Floats, fields: _Fields, summed: int, first: int, stop: int) -> None:
    """No patch starts in the halo below the tile, so its coefficients are 0."""
    for k in range(_LL, summed):
        field = fields.start + k * fields.apart
        fill(
            scratch, field + first * fields.pitch, field + stop * fields.pitch, splat(scratch, 0.0)
        )


@helper
def _read_pixels(
    job: Job, tile: Tile, reach: int, gain: Vector, scratch: Floats, fields: _Fields
) -> None:
    """_PIXELS and _MEAN get them, divided by their range, and _ROOT their squares."""
    lanes = lanes_of(scratch)
    count = tile.columns + reach
    for row in range(tile.rows + reach):
        line = fields.start + row * fields.pitch
        fill(scratch, line + (count & -lanes), line + fields.pitch, splat(scratch, 0.0))
        read_row(job, tile, row, count, scratch, line)
        for i in range(line, line + fields.pitch, lanes):
            pixels = load(scratch, i) * gain
            store(scratch, i, pixels)
            store(scratch, i + _MEAN * fields.apart, pixels)
            store(scratch, i + _ROOT * fields.apart, pixels * pixels)


@helper
def _describe_blocks(scratch: Floats, fields: _Fields, rows: int, per_pixel: Vector) -> None:
    """From the blocks' sums of pixels and squares to what the patches add up. _ROOT gets 1 / σ."""
    start, apart, pitch = fields
    zero = splat(scratch, 0.0)
    soft = splat(scratch, SOFTNESS)
    darkest = splat(scratch, DARKEST)
    for i in range(start, start + rows * pitch, lanes_of(scratch)):
        mean = load(scratch, i + _MEAN * apart) * per_pixel
        square = load(scratch, i + _ROOT * apart) * per_pixel
        variance = fma(soft, soft, at_least(fnma(mean, mean, square), zero))
        inverse = exact_inverse_root(variance)
        lum = absolute(mean)
        con = (variance * inverse - soft) / at_least(lum, darkest)
        values = (mean, inverse, con, lum * lum, con * con, lum * con, lum, con)
        for k in range(len(values)):
            store(scratch, i + (_MEAN + k) * apart, values[k])


@helper
def _weigh_patches(
    job: Job, tile: Tile, scratch: Floats, fields: _Fields, samples: int, centred: bool
) -> None:
    """Replace the patches' sums by their coefficients. Row 0 takes the upstream gradient."""
    view = job.upstream
    corner = plane_index(view, tile.plane // job.channels, tile.plane % job.channels)
    corner += tile.top * view.row + tile.left * view.column
    fill(scratch, 0, fields.pitch, splat(scratch, 0.0))
    for row in range(tile.rows):
        copy_rows(view.reader, view, corner + row * view.row, 1, tile.columns, scratch, 0, 0)
        line = fields.start + row * fields.pitch
        for c in range(0, fields.pitch, lanes_of(scratch)):
            _weigh_patch(scratch, line + c, fields.apart, load(scratch, c), samples, centred)


@helper
def _weigh_patch(
    scratch: Floats, i: int, apart: int, upstream: Vector, samples: int, centred: bool
) -> None:
    """The slopes of 1 - lc / sqrt(ll · cc) by each of its sums, times `upstream`."""
    zero = splat(scratch, 0.0)
    ll = load(scratch, i + _LL * apart)
    cc = load(scratch, i + _CC * apart)
    lc = load(scratch, i + _LC * apart)
    mean_lum = mean_con = zero
    if centred:
        lums = load(scratch, i + _L * apart)
        cons = load(scratch, i + _C * apart)
        mean_lum = lums * splat(scratch, 1 / samples**2)
        mean_con = cons * splat(scratch, 1 / samples**2)
        ll = fnma(mean_lum, lums, ll)
        cc = fnma(mean_con, cons, cc)
        lc = fnma(mean_lum, cons, lc)
    flat = splat(scratch, FLATNESS * samples**2)
    ll = at_least(ll, zero) + flat
    cc = at_least(cc, zero) + flat
    inverse = exact_inverse_root(ll * cc)
    weight = fnma(lc, inverse, splat(scratch, 1.0))
    upstream = if_less(weight, splat(scratch, LEAST_WEIGHT), zero, upstream)

    pull = upstream * lc * inverse * inverse * inverse
    by_ll = pull * cc
    by_cc = pull * ll
    by_lc = zero - upstream * inverse
    store(scratch, i + _LL * apart, by_ll)
    store(scratch, i + _CC * apart, by_cc)
    store(scratch, i + _LC * apart, by_lc)
    if centred:
        store(scratch, i + _L * apart, zero - fma(by_ll, mean_lum, by_lc * mean_con))
        store(scratch, i + _C * apart, zero - fma(by_cc, mean_con, by_lc * mean_lum))


@helper
def _weigh_blocks(scratch: Floats, fields: _Fields, rows: int, centred: bool) -> None:
    """From the patches' coefficients at each block to its pixels' gradient, _LL + _CC · pixel."""
    start, apart, pitch = fields
    zero = splat(scratch, 0.0)
    darkest = splat(scratch, DARKEST)
    for i in range(start, start + rows * pitch, lanes_of(scratch)):
        mean = load(scratch, i + _MEAN * apart)
        lum = absolute(mean)
        con = load(scratch, i + _CON * apart)
        by_lc = load(scratch, i + _LC * apart)
        by_lum = fma(load(scratch, i + _LL * apart), lum, by_lc * con)
        by_con = fma(load(scratch, i + _CC * apart), con, by_lc * lum)
        if centred:
            by_lum += load(scratch, i + _L * apart)
            by_con += load(scratch, i + _C * apart)
        # Contrast is the deviation over the luminance, which is the mean's size.
        by_deviation = by_con / at_least(lum, darkest)
        by_lum = if_less(lum, darkest, by_lum, fnma(by_deviation, con, by_lum))
        by_mean = if_less(zero, mean, by_lum, if_less(mean, zero, zero - by_lum, zero))
        slope = by_deviation * load(scratch, i + _ROOT * apart)
        store(scratch, i + _LL * apart, fnma(slope, mean, by_mean))
        store(scratch, i + _CC * apart, slope)


@helper
def _add_gradient(
    job: Job, tile: Tile, reach: int, factor: Vector, scratch: Floats, fields: _Fields, out: Floats
) -> None:
    """Form each row of the tile and its halo in row 0, and add it to the result."""
    start, apart, pitch = fields
    for row in range(tile.rows + reach):
        for c in range(0, pitch, lanes_of(scratch)):
            i = start + row * pitch + c
            slope = load(scratch, i + _CC * apart)
            total = fma(slope, load(scratch, i), load(scratch, i + _LL * apart))
            store(scratch, c, total * factor)
        line = tile.plane * job.height + mirror(tile.top + row - job.before, job.height)
        _add_row(job, out, line * job.width, scratch, tile.left - job.before, tile.columns + reach)


@helper
def _add_row(job: Job, out: Floats, at: int, scratch: Floats, first: int, count: int) -> None:
    """Add row 0, which starts at column `first`, to the pixels that it shows."""
    left = max(-first, 0)  # those from here to `right` lie inside the image
    right = min(job.width - first, count)
    start = np.uint64(at + first + left)
    for c in range(np.uint64(right - left)):
        out[start + c] += scratch[np.uint64(left) + c]
    for k in range(left + count - right):
        c = k if k < left else k - left + right
        out[at + mirror(first + c, job.width)] += scratch[c]


# Sums over squares of a field in scratch memory, in place, and their adjoint.


@helper
def sum_boxes(
    summer: Address, scratch: Floats, pitch: int, field: int, rows: int, adjoint: int
) -> None:
    """Call a `box_summer`, to give `rows` rows of the field that starts at `field`.

    Each place gets the sum of the values at and after it, or for the adjoint, at and before it.
    Scratch's first two rows are overwritten.
    """
    call(summer, (np.int64(scratch.ctypes.data), scratch.size, pitch, field, rows, adjoint))


@cache
def box_summer(count: int, step: int) -> Address:
    """A function for `sum_boxes`, whose squares hold count × count values that lie `step` apart."""
    span = (count - 1) * step

    def box(memory: Address, size: int, pitch: int, field: int, rows: int, adjoint: int) -> None:
        """Down into a working row, then across and back. No row is overwritten while needed."""
        scratch = array_at(memory, size, np.float64)
        lanes = ABREAST * lanes_of(scratch)
        rise = (1 - 2 * adjoint) * step * pitch
        working = pitch * adjoint  # with zeros on the side that its sums reach into
        fill(scratch, 0, 2 * pitch, splat(scratch, 0.0))
        for done in range(rows):
            row = rows - 1 - done if adjoint else done
            line = field + row * pitch
            terms = min(count, row // step + 1) if adjoint else count
            for c in range(0, pitch, lanes):
                if terms == count:  # LLVM unrolls the loop of a constant
                    total = sum_across(scratch, line + c, count, rise)
                else:
                    total = sum_across(scratch, line + c, terms, rise)
                store(scratch, working + c, total)
            for c in range(0, pitch, lanes):
                start = working - span * adjoint + c
                store(scratch, line + c, sum_across(scratch, start, count, step))

    return c_function(box, count, step)


@helper
def sum_across(scratch: Floats, start: int, count: int, step: int) -> Vector:
    """The sum of `count` loads that lie `step` apart."""
    total = load_abreast(scratch, start)
    for k in range(1, count):
        total += load_abreast(scratch, start + k * step)
    return total
