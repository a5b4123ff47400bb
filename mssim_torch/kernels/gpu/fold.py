"""The last step of a backward pass in one launch, written in the image's dtype and layout.

    for each pixel, in blocks of 512 that one program owns:
        total = the gradient, summed over the padded positions that show the pixel
        total = upstream · (slope · total + other slope · other) + its share of the coarser block

With reflection by 2, a row of five pixels is padded like this, so pixel 2 has three *copies*:

    position   0 1 | 2 3 4 5 6 | 7 8
    pixel      2 1 | 0 1 2 3 4 | 3 2
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.fold import Like
from mssim_torch.kernels.pyramid import halved_shape
from mssim_torch.padding import Border
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Axes,
    Block,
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
    read_block,
    start_of,
    write_block,
)
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.window import Window

_BLOCK = 512  # pixels of a program: four for each thread
_SMALL = 2**-12  # keeps the products of a sample within float16


@triton.jit
def _in_margin(
    pixel: tl.tensor, length: tl.tensor, START: tl.constexpr, BORDER: tl.constexpr
) -> Several:
    """How many positions of one margin show a pixel, and where in the margin the first lies."""
    distance = pixel - start_of(START, length)
    place = distance * BORDER.step
    if BORDER.step == 0:
        count = tl.where(distance == 0, BORDER.margin, 0)
    else:
        count = tl.where((place >= 0) & (place < BORDER.margin), 1, 0)
    return count, place


@triton.jit
def _count(pixel: tl.tensor, length: tl.tensor, BORDER: tl.constexpr) -> tl.tensor:
    """How many padded positions show a pixel."""
    before, _ = _in_margin(pixel, length, BORDER.before, BORDER)
    after, _ = _in_margin(pixel, length, BORDER.after, BORDER)
    return 1 + before + after


@triton.jit
def _copy(pixel: tl.tensor, length: tl.tensor, k: tl.tensor, BORDER: tl.constexpr) -> tl.tensor:
    """The k-th of those: its own, then those before the image, and then those after it."""
    before, place_before = _in_margin(pixel, length, BORDER.before, BORDER)
    _, place_after = _in_margin(pixel, length, BORDER.after, BORDER)
    beyond = BORDER.margin + length + place_after + (k - 1 - before)
    return tl.where(
        k == 0, BORDER.margin + pixel, tl.where(k <= before, place_before + k - 1, beyond)
    )


@triton.jit
def _folded(gradient: Plane, extent: Extent, block: Block, BORDERS: tl.constexpr) -> tl.tensor:
    """The sum over each pixel's copies. Most have one, and the loops end with a block's last."""
    rows = tl.where(block.inside, _count(block.row, extent.height, BORDERS.down), 0)
    columns = tl.where(block.inside, _count(block.column, extent.width, BORDERS.across), 0)
    most_rows = tl.max(rows, 0)
    most_columns = tl.max(columns, 0)
    total = tl.zeros(block.row.shape, tl.float32)
    for i in range(_count(block.z, extent.depth, BORDERS.deep)):
        deep = _copy(block.z, extent.depth, i, BORDERS.deep)
        for j in range(most_rows):
            down = _copy(block.row, extent.height, j, BORDERS.down)
            for k in range(most_columns):
                across = _copy(block.column, extent.width, k, BORDERS.across)
                total += read(gradient, deep, down, across, (j < rows) & (k < columns))
    return total


@triton.jit
def _share(pixel: tl.tensor, length: tl.tensor) -> tl.tensor:
    """A pixel's part in its block's mean. The last of an odd length stood in for its partner."""
    return tl.where((pixel | 1) < length, 0.5, 1.0)


@triton.jit
def _finish(
    gradient: View,
    out: View,
    upstream: View,
    slopes: View,
    coarser: View,
    other: View,
    other_slopes: View,
    partner: View,
    extent: Extent,
    BORDERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The formula of `fold.finished`, without the terms that are None."""
    block = block_of_pixels(extent, BLOCK)
    plane = block.plane
    channels = extent.channels
    if BORDERS.deep.margin + BORDERS.down.margin + BORDERS.across.margin == 0:
        total = read_block(gradient, block, channels, block.inside)
    else:
        total = _folded(plane_of(gradient, plane, channels), extent, block, BORDERS)
    if slopes is not None:
        total *= of_plane(slopes, plane, channels)
    if other is not None:
        added = read_block(other, block, channels, block.inside)
        if partner is not None:
            error = added - read_block(partner, block, channels, block.inside)
            added = tl.where(error > 0, 1.0, tl.where(error < 0, -1.0, 0.0))
        total += added * of_plane(other_slopes, plane, channels)
    if upstream is not None:
        total *= of_plane(upstream, plane, channels)
    if coarser is not None:
        share = _share(block.z, extent.depth) * _share(block.row, extent.height)
        share *= _share(block.column, extent.width)
        coarse = plane_of(coarser, plane, channels)
        total += share * read(coarse, block.z // 2, block.row // 2, block.column // 2, block.inside)
    write_block(out, block, channels, total)


def variant(
    gradient: Tensor, *_: Tensor | None, image: Like, window: Window | None
) -> tuple[Axes, torch.dtype | None]:
    """The borders whose margins the gradient has, and the dtype of the result."""
    borders = [Border(0)] * 3
    if window is not None and gradient.shape != image.shape:
        borders = [border if border.copies else Border(0) for border in window.volume_borders()]
    return Axes(*borders), image.dtype


def prepare(
    gradient: Tensor,
    upstream: Tensor | None,
    *terms: Tensor | None,
    image: Like,
    window: Window | None,
) -> Callable[..., Tensor]:
    """It writes over the gradient if that suits the image."""
    borders, _ = variant(gradient, image=image, window=window)
    shape = image.shape
    dtype = image.dtype or gradient.dtype
    strides = _dense_strides(image)
    is_in_place = (gradient.shape, gradient.dtype, gradient.stride()) == (shape, dtype, strides)
    if is_in_place and all(term is None for term in terms):
        raise NotCoveredError("costs the host more than torch's own product")
    finish = launch.Launcher(
        _finish, programs_for(shape, _BLOCK), (extent_of(shape),), (borders, _BLOCK)
    )
    absent = [None] * (5 - len(terms))

    def run(gradient: Tensor, *others: Tensor | None) -> Tensor:
        out = gradient if is_in_place else gradient.new_empty_strided(shape, strides, dtype=dtype)
        finish((gradient, out, *others, *absent))
        return out

    return run


def _dense_strides(image: Like) -> tuple[int, ...]:
    """Those that `torch.empty_like` would choose."""
    if image.dtype is None:
        return torch.empty(image.shape, device="meta").stride()
    return torch.empty_like(torch.empty_strided(image.shape, image.strides, device="meta")).stride()


def sample(*like: Tensor, image: Like, window: Window | None) -> Sample:
    """So small that some pixels have copies on both sides. The image has its first axes swapped."""
    borders, _ = variant(*like, image=image, window=window)
    pads = [border.margin for border in borders[5 - len(image.shape) :]]
    shape = (2, 2, *[pad + 3 for pad in pads])
    padded = [2, 2, *[3 * pad + 3 for pad in pads]]
    shapes = padded, [2], [2, 2], halved_shape(shape), shape, [2, 2], shape
    tensors = [random_like(model, shapes[seed], seed) for seed, model in enumerate(like)]
    has_partner = len(like) == len(shapes) and like[-1] is not None
    gradient, coarser, other, other_slopes = 0, 3, 4, 5  # their places among the tensors
    # With a partner, `other` is an image. It may hold integers, and only gives signs.
    small = gradient, coarser, other_slopes if has_partner else other
    tensors = [t * _SMALL if t is not None and k in small else t for k, t in enumerate(tensors)]
    strides = torch.empty(shape, device="meta").transpose(0, 1).stride()
    return tensors, {"image": Like(shape, image.dtype or torch.float32, strides)}
