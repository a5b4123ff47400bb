"""Pooling weights in two launches. In each, a program owns 256 consecutive results.

    for each corner of a block, in the image and the margin that patches reach:
        read the block's pixels                  → its luminance and contrast, in `fields`
    for each pixel:
        read those of the samples of its patch   → one minus their correlation

Moments are taken about a value from among their own, so float32 is enough.
"""

from collections.abc import Callable, Hashable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.pooling import DARKEST, FLATNESS, LEAST_WEIGHT, SOFTNESS, Pooling
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Extent,
    Plane,
    Several,
    View,
    block_of_pixels,
    extent_of,
    of_plane,
    plane_of,
    programs_for,
    read,
)
from mssim_torch.runtime.gpu.verify import Sample, random_like

_BLOCK = 256  # results of a program: two for each thread
_DARKEST = tl.constexpr(DARKEST)
_SOFTNESS = tl.constexpr(SOFTNESS)
_FLATNESS = tl.constexpr(FLATNESS)
_LEAST_WEIGHT = tl.constexpr(LEAST_WEIGHT)


@triton.jit
def _mirrored(position: tl.tensor, length: tl.tensor) -> tl.tensor:
    """The pixel at a position of the image mirrored endlessly, edge repeated."""
    wrapped = tl.where(position < 0, -1 - position, position) % (2 * length)
    return tl.minimum(wrapped, 2 * length - 1 - wrapped)


@triton.jit
def _pixel(
    image: Plane, masks: Several, row: tl.tensor, column: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """Black where the mask is False. `masks` holds its `Plane`, or is empty."""
    if len(masks) > 0:
        inside &= read(masks[0], 0, row, column, inside) != 0
    return read(image, 0, row, column, inside)


@triton.jit
def _describe_blocks(
    images: View,
    mask: View,
    ranges: View,
    fields: tl.tensor,
    extent: Extent,
    corners: Extent,
    before: tl.tensor,
    data_range: tl.tensor,
    SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`fields` gets two planes of the extent `corners` for each of the images'."""
    plane, _, row, column, inside = block_of_pixels(corners, BLOCK)
    image = plane_of(images, plane, extent.channels)
    masks = ()
    if mask is not None:
        masks += (plane_of(mask, plane, extent.channels),)
    if ranges is not None:
        data_range = of_plane(ranges, plane, extent.channels)
    gain = 1 / tl.cast(data_range, tl.float32)
    columns = ()
    for j in tl.static_range(SIDE):
        columns += (_mirrored(column + j - before, extent.width),)
    pivot = _pixel(image, masks, _mirrored(row - before, extent.height), columns[0], inside)
    mean = tl.zeros([BLOCK], tl.float32)
    square = tl.zeros([BLOCK], tl.float32)
    for i in range(SIDE):
        down = _mirrored(row + i - before, extent.height)
        for j in tl.static_range(SIDE):
            step = _pixel(image, masks, down, columns[j], inside) - pivot
            mean = mean + step
            square = square + (step * gain) * (step * gain)
    mean = mean * (1 / (SIDE * SIDE))
    square = square * (1 / (SIDE * SIDE))
    variance = square - (mean * gain) * (mean * gain)
    deviation = tl.sqrt(tl.where(variance < 0, 0.0, variance) + _SOFTNESS * _SOFTNESS) - _SOFTNESS
    lum = tl.abs(pivot + mean) * gain
    size = tl.cast(corners.height, tl.int64) * corners.width
    at = fields + 2 * size * plane + row.to(tl.int64) * corners.width + column
    tl.store(at, lum, mask=inside)
    tl.store(at + size, deviation / tl.where(lum < _DARKEST, _DARKEST, lum), mask=inside)


@triton.jit
def _correlate(
    fields: tl.tensor,
    out: tl.tensor,
    extent: Extent,
    corners: Extent,
    CENTRED: tl.constexpr,
    SAMPLES: tl.constexpr,
    STEP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The formula is that of `kernels/pooling.py`."""
    plane, _, row, column, inside = block_of_pixels(extent, BLOCK)
    size = tl.cast(corners.height, tl.int64) * corners.width
    lums = fields + 2 * size * plane + row.to(tl.int64) * corners.width + column
    middle = lums + SAMPLES // 2 * STEP * (corners.width + 1)
    # Steps from a glint would cancel, so they are taken from the lesser of two samples far apart.
    lum = tl.minimum(tl.load(middle, inside, 0.0), tl.load(lums, inside, 0.0))
    con = tl.minimum(tl.load(middle + size, inside, 0.0), tl.load(lums + size, inside, 0.0))
    zero = tl.zeros([BLOCK], tl.float32)
    shift_l = zero  # the sums of those steps,
    shift_c = zero
    ll = zero  # and of their products
    cc = zero
    lc = zero
    for i in range(SAMPLES):
        start = lums + i * STEP * corners.width
        for j in tl.static_range(SAMPLES):
            dl = tl.load(start + j * STEP, inside, 0.0) - lum
            dc = tl.load(start + size + j * STEP, inside, 0.0) - con
            shift_l = shift_l + dl
            shift_c = shift_c + dc
            ll = ll + dl * dl
            cc = cc + dc * dc
            lc = lc + dl * dc
    SHARE: tl.constexpr = 1 / (SAMPLES * SAMPLES)
    shift_l = shift_l * SHARE
    shift_c = shift_c * SHARE
    ll = ll * SHARE - shift_l * shift_l
    cc = cc * SHARE - shift_c * shift_c
    ll = tl.where(ll < 0, 0.0, ll) + _FLATNESS
    cc = tl.where(cc < 0, 0.0, cc) + _FLATNESS
    lum = lum + shift_l
    con = con + shift_c
    lc = lc * SHARE - shift_l * shift_c
    if CENTRED:
        weight = 1 - lc / tl.sqrt(ll * cc)
    else:
        norms = tl.sqrt((ll + lum * lum) * (cc + con * con))
        dot = lc + lum * con
        excess = ll * (cc + con * con) + cc * lum * lum - lc * (dot + lum * con)
        weight = excess / norms / (norms + dot)
    at = (tl.cast(plane, tl.int64) * extent.height + row) * extent.width + column
    tl.store(out + at, tl.where(weight < _LEAST_WEIGHT, _LEAST_WEIGHT, weight), mask=inside)


def variant(*_: Tensor | None, pooling: Pooling) -> Hashable:
    return pooling._replace(data_range=1.0)


def prepare(images: Tensor, *_: Tensor | None, pooling: Pooling) -> Callable[..., Tensor]:
    if pooling.dtype == torch.float64:
        raise NotCoveredError("computes in float32, got float64 images")
    shape = images.shape
    samples, step = pooling.samples, pooling.step
    corners = [*shape[:2], *[size + (samples - 1) * step for size in shape[2:]]]
    fields_shape = [*corners[:2], 2, *corners[2:]]
    sizes = extent_of(shape), extent_of(corners)
    describe_blocks = launch.Launcher(
        _describe_blocks,
        programs_for(corners, _BLOCK),
        numbers=(*sizes, pooling.before(), float(pooling.data_range)),
        constants=(pooling.block, _BLOCK),
    )
    correlate = launch.Launcher(
        _correlate, programs_for(shape, _BLOCK), sizes, (pooling.centred, samples, step, _BLOCK)
    )

    def run(images: Tensor, mask: Tensor | None, ranges: Tensor | None) -> Tensor:
        fields = launch.empty(fields_shape, torch.float32, images)
        out = launch.empty(shape, torch.float32, images)
        describe_blocks((images, mask, ranges), fields)
        correlate((), fields, out)
        return out

    return run


def sample(
    images: Tensor, mask: Tensor | None, ranges: Tensor | None, *, pooling: Pooling
) -> Sample:
    shape = [1, 2, 9, 14]
    tensors = random_like(images, shape), random_like(mask, shape), random_like(ranges, [1])
    return tensors, {"pooling": pooling._replace(data_range=100.0)}
