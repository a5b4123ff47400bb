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
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Axes,
    Block,
    Extent,
    Plane,
    View,
    block_of_pixels,
    extent_of,
    of_plane,
    plane_of,
    programs_for,
    read,
    read_block,
    write_block,
)
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.window import Window

_BLOCK = 512  # pixels of a program: four for each thread
_SMALL = 2**-12  # keeps the products of a sample within float16


@triton.jit
def _copy(
    pixel: tl.tensor, length: tl.tensor, k: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> tl.tensor:
    """The k-th of the padded positions that show a pixel."""
    if PADDING == "replicate":
        return tl.where(pixel == 0, 0, pixel + PAD) + k
    else:
        is_before = (k == 1) & (pixel >= 1) & (pixel <= PAD)
        mirrored = tl.where(is_before, -pixel, 2 * (length - 1) - pixel)
        return PAD + tl.where(k == 0, pixel, mirrored)


@triton.jit
def _count(
    pixel: tl.tensor, length: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> tl.tensor:
    """How many padded positions show a pixel."""
    from_end = length - 1 - pixel
    if PADDING == "replicate":
        return 1 + tl.where(pixel == 0, PAD, 0) + tl.where(from_end == 0, PAD, 0)
    else:
        before = (pixel >= 1) & (pixel <= PAD)
        after = (from_end >= 1) & (from_end <= PAD)
        return 1 + before.to(tl.int32) + after.to(tl.int32)


@triton.jit
def _folded(
    gradient: Plane, extent: Extent, block: Block, PADS: tl.constexpr, PADDING: tl.constexpr
) -> tl.tensor:
    """The sum over each pixel's copies. Most have one, and the loops end with a block's last."""
    rows = tl.where(block.inside, _count(block.row, extent.height, PADS.down, PADDING), 0)
    columns = tl.where(block.inside, _count(block.column, extent.width, PADS.across, PADDING), 0)
    most_rows = tl.max(rows, 0)
    most_columns = tl.max(columns, 0)
    total = tl.zeros(block.row.shape, tl.float32)
    for i in range(_count(block.z, extent.depth, PADS.deep, PADDING)):
        deep = _copy(block.z, extent.depth, i, PADS.deep, PADDING)
        for j in range(most_rows):
            down = _copy(block.row, extent.height, j, PADS.down, PADDING)
            for k in range(most_columns):
                across = _copy(block.column, extent.width, k, PADS.across, PADDING)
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
    extent: Extent,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The formula of `fold.finished`, without the terms that are None."""
    block = block_of_pixels(extent, BLOCK)
    plane = block.plane
    channels = extent.channels
    if PADDING == "valid":
        total = read_block(gradient, block, channels, block.inside)
    else:
        total = _folded(plane_of(gradient, plane, channels), extent, block, PADS, PADDING)
    if slopes is not None:
        total *= of_plane(slopes, plane, channels)
    if other is not None:
        added = read_block(other, block, channels, block.inside)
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
) -> tuple[Axes, str, torch.dtype | None]:
    """The pads and the padding of the gradient's margin, and the dtype of the result."""
    if window is None or gradient.shape == image.shape:
        return Axes(0, 0, 0), "valid", image.dtype
    return Axes(*window.volume_pads()), window.padding, image.dtype


def prepare(
    gradient: Tensor,
    upstream: Tensor | None,
    *terms: Tensor | None,
    image: Like,
    window: Window | None,
) -> Callable[..., Tensor]:
    """It writes over the gradient if that suits the image."""
    pads, padding, _ = variant(gradient, image=image, window=window)
    shape = image.shape
    dtype = image.dtype or gradient.dtype
    strides = _dense_strides(image)
    is_in_place = (gradient.shape, gradient.dtype, gradient.stride()) == (shape, dtype, strides)
    if is_in_place and all(term is None for term in terms):
        raise NotCoveredError("costs the host more than torch's own product")
    finish = launch.Launcher(
        _finish, programs_for(shape, _BLOCK), (extent_of(shape),), (pads, padding, _BLOCK)
    )
    absent = [None] * (4 - len(terms))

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
    volume_pads, _, _ = variant(*like, image=image, window=window)
    pads = volume_pads[5 - len(image.shape) :]
    shape = (2, 2, *[pad + 3 for pad in pads])
    padded = [2, 2, *[3 * pad + 3 for pad in pads]]
    shapes = padded, [2], [2, 2], halved_shape(shape), shape, [2, 2]
    tensors = [random_like(model, shapes[seed], seed) for seed, model in enumerate(like)]
    tensors = [t * _SMALL if t is not None and t.dim() > 2 else t for t in tensors]
    strides = torch.empty(shape, device="meta").transpose(0, 1).stride()
    return tensors, {"image": Like(shape, image.dtype or torch.float32, strides)}
