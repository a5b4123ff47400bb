"""Pooling weights in two launches: each block's luminance and contrast, then their correlation.

Moments are taken about a value from among their own, so float32 is enough.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.pooling import spec
from mssim_torch.kernels.pooling.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    block_of_pixels,
    extent_of,
    of_plane,
    plane_of,
    programs_for,
    read,
)
from mssim_torch.runtime.gpu.verify import random_like

_BLOCK = 256
_DARKEST, _SOFTNESS = tl.constexpr(spec.DARKEST), tl.constexpr(spec.SOFTNESS)
_FLATNESS, _LEAST_WEIGHT = tl.constexpr(spec.FLATNESS), tl.constexpr(spec.LEAST_WEIGHT)


@triton.jit
def _mirrored(position: tl.tensor, length: tl.tensor) -> tl.tensor:
    """The pixel at a position of the image mirrored endlessly, edge repeated."""
    wrapped = tl.where(position < 0, -1 - position, position) % (2 * length)
    return tl.minimum(wrapped, 2 * length - 1 - wrapped)


@triton.jit
def _pixel(planes: tl.tuple, row: tl.tensor, column: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """From the image's plane, and black where the mask's, if there is one, is False."""
    if len(planes) == 2:
        inside &= read(planes[1], 0, row, column, inside) != 0
    return read(planes[0], 0, row, column, inside)


@triton.jit
def _describe_blocks(
    images: tl.tuple,
    mask: tl.tuple,
    ranges: tl.tuple,
    fields: tl.tensor,
    extent: tl.tuple,
    corners: tl.tuple,
    before: tl.tensor,
    data_range: tl.tensor,
    SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, _, row, column, inside = block_of_pixels(corners, BLOCK)
    planes = (plane_of(images, plane, extent.channels),)
    if mask is not None:
        planes += (plane_of(mask, plane, extent.channels),)
    if ranges is not None:
        data_range = of_plane(ranges, plane, extent.channels)
    gain, columns = 1 / tl.cast(data_range, tl.float32), ()
    for j in tl.static_range(SIDE):
        columns += (_mirrored(column + j - before, extent.width),)
    pivot = _pixel(planes, _mirrored(row - before, extent.height), columns[0], inside)
    mean, square = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    for i in range(SIDE):
        down = _mirrored(row + i - before, extent.height)
        for j in tl.static_range(SIDE):
            step = _pixel(planes, down, columns[j], inside) - pivot
            mean, square = mean + step, square + (step * gain) * (step * gain)
    mean, square = mean * (1 / (SIDE * SIDE)), square * (1 / (SIDE * SIDE))
    variance = square - (mean * gain) * (mean * gain)
    deviation = tl.sqrt(tl.where(variance < 0, 0.0, variance) + _SOFTNESS * _SOFTNESS) - _SOFTNESS
    lum = tl.abs(pivot + mean) * gain
    size = tl.cast(corners.height, tl.int64) * corners.width
    at = fields + 2 * size * plane + row * corners.width + column
    tl.store(at, lum, mask=inside)
    tl.store(at + size, deviation / tl.where(lum < _DARKEST, _DARKEST, lum), mask=inside)


@triton.jit
def _correlate(
    fields: tl.tensor,
    out: tl.tensor,
    extent: tl.tuple,
    corners: tl.tuple,
    CENTRED: tl.constexpr,
    SAMPLES: tl.constexpr,
    STEP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The formula is that of `eager.py`."""
    plane, _, row, column, inside = block_of_pixels(extent, BLOCK)
    size = tl.cast(corners.height, tl.int64) * corners.width
    lums = fields + 2 * size * plane + row * corners.width + column
    middle = lums + SAMPLES // 2 * STEP * (corners.width + 1)
    lum, con = tl.load(middle, inside, 0.0), tl.load(middle + size, inside, 0.0)
    zero = tl.zeros([BLOCK], tl.float32)
    shift_l, shift_c, ll, cc, lc = zero, zero, zero, zero, zero
    for i in range(SAMPLES):
        start = lums + i * STEP * corners.width
        for j in tl.static_range(SAMPLES):
            dl = tl.load(start + j * STEP, inside, 0.0) - lum
            dc = tl.load(start + size + j * STEP, inside, 0.0) - con
            shift_l, shift_c = shift_l + dl, shift_c + dc
            ll, cc, lc = ll + dl * dl, cc + dc * dc, lc + dl * dc
    SHARE: tl.constexpr = 1 / (SAMPLES * SAMPLES)
    shift_l, shift_c = shift_l * SHARE, shift_c * SHARE
    ll, cc = ll * SHARE - shift_l * shift_l, cc * SHARE - shift_c * shift_c
    ll, cc = tl.where(ll < 0, 0.0, ll) + _FLATNESS, tl.where(cc < 0, 0.0, cc) + _FLATNESS
    lum, con, lc = lum + shift_l, con + shift_c, lc * SHARE - shift_l * shift_c
    if CENTRED:
        weight = 1 - lc / tl.sqrt(ll * cc)
    else:
        norms, dot = tl.sqrt((ll + lum * lum) * (cc + con * con)), lc + lum * con
        excess = ll * (cc + con * con) + cc * lum * lum - lc * (dot + lum * con)
        weight = excess / norms / (norms + dot)
    at = (tl.cast(plane, tl.int64) * extent.height + row) * extent.width + column
    tl.store(out + at, tl.where(weight < _LEAST_WEIGHT, _LEAST_WEIGHT, weight), mask=inside)


def variant(operands: Operands, plan: Plan) -> Any:
    return plan.pooling


def run(operands: Operands, plan: Plan) -> Result:
    images, (centred, side, samples, step) = operands.images, plan.pooling
    shape = [*images.shape[:2], *[size + (samples - 1) * step for size in images.shape[2:]]]
    fields = launch.empty([*shape[:2], 2, *shape[2:]], torch.float32, images)
    out, sizes = (
        launch.empty(images.shape, torch.float32, images),
        (extent_of(images.shape), extent_of(shape)),
    )
    views, scalars = (
        map(launch.view_of, operands[:3]),
        (plan.pooling.before(), float(plan.data_range)),
    )
    launch.start(
        _describe_blocks,
        programs_for(shape, _BLOCK),
        images.device,
        arguments=(*views, fields, *sizes, *scalars),
        constants=(side, _BLOCK),
    )
    launch.start(
        _correlate,
        programs_for(images.shape, _BLOCK),
        images.device,
        arguments=(fields, out, *sizes),
        constants=(centred, samples, step, _BLOCK),
    )
    return Result(out)


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    shape = [1, 2, 9, 14]
    operands = Operands(
        random_like(like.images, shape),
        random_like(like.mask, shape),
        random_like(like.ranges, [1]),
    )
    return operands, plan._replace(data_range=100.0)
