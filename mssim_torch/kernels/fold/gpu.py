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

from mssim_torch.kernels.fold.spec import Operands, Plan, Result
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
from mssim_torch.runtime.gpu.verify import random_like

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
    """The formula of `spec.Operands`, without the terms that are None."""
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


_NO_MARGIN = Axes(0, 0, 0), "valid"


def variant(operands: Operands, plan: Plan) -> tuple[Axes, str]:
    """The pads and the padding of the gradient's margin."""
    window = plan.window
    return _NO_MARGIN if window is None else (Axes(*window.volume_pads()), window.padding)


def prepare(like: Operands, plan: Plan) -> Callable[[Operands], Result]:
    """The operation's form for a GPU. It writes over the gradient if that suits the image."""
    pads, padding = variant(like, plan)
    shape = _unpadded(like.gradient.shape, pads)
    suits_image = like.image is None or (
        like.image.shape == like.gradient.shape
        and like.image.dtype == like.gradient.dtype
        and like.image.is_contiguous()
    )
    finish = launch.Launcher(
        _finish, programs_for(shape, _BLOCK), (extent_of(shape),), (pads, padding, _BLOCK)
    )

    def run(operands: Operands) -> Result:
        gradient, image, *terms = operands
        if image is not None and not suits_image:
            out = torch.empty_like(image)
        elif padding != "valid":
            out = launch.empty(shape, gradient.dtype, gradient)
        else:
            out = gradient
        finish((gradient, out, *terms))
        return Result(out)

    return run


def _unpadded(shape: torch.Size, pads: tuple[int, ...]) -> list[int]:
    margins = (0, 0, *pads[5 - len(shape) :])
    return [size - 2 * margin for size, margin in zip(shape, margins, strict=True)]


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    """So small that some pixels have copies on both sides."""
    volume_pads, _ = variant(like, plan)
    pads = volume_pads[5 - like.gradient.dim() :]
    shape = [2, 2, *[pad + 3 for pad in pads]]
    operands = Operands(
        gradient=random_like(like.gradient, [2, 2, *[3 * pad + 3 for pad in pads]]) * _SMALL,
        image=random_like(like.image, shape),
        upstream=random_like(like.upstream, [2], seed=1),
        slopes=random_like(like.slopes, [2, 2], seed=2),
        coarser=random_like(like.coarser, [2, 2, *[(n + 1) // 2 for n in shape[2:]]]),
        other=None if like.other is None else random_like(like.other, shape, seed=3) * _SMALL,
        other_slopes=random_like(like.other_slopes, [2, 2], seed=4),
    )
    return operands, plan
