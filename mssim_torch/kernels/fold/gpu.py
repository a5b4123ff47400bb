"""The last step of a backward pass in one launch, written in the image's dtype and layout."""

from typing import Any

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.fold.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    block_of_pixels,
    extent_of,
    of_plane,
    plane_of,
    pointer_to,
    programs_for,
    read,
)
from mssim_torch.runtime.gpu.verify import random_like

_BLOCK = 512


@triton.jit
def _copy(
    pixel: tl.tensor, length: tl.tensor, k: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> tl.tensor:
    """The k-th of the padded positions that show a pixel."""
    if PADDING == "replicate":
        return tl.where(pixel == 0, 0, pixel + PAD) + k
    else:
        before = (k == 1) & (pixel >= 1) & (pixel <= PAD)
        return PAD + tl.where(k == 0, pixel, tl.where(before, -pixel, 2 * (length - 1) - pixel))


@triton.jit
def _count(
    pixel: tl.tensor, length: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> tl.tensor:
    """How many padded positions show a pixel."""
    from_end = length - 1 - pixel
    if PADDING == "replicate":
        return 1 + tl.where(pixel == 0, PAD, 0) + tl.where(from_end == 0, PAD, 0)
    else:
        before, after = (pixel >= 1) & (pixel <= PAD), (from_end >= 1) & (from_end <= PAD)
        return 1 + before.to(tl.int32) + after.to(tl.int32)


@triton.jit
def _folded(
    gradient: tl.tuple,
    extent: tl.tuple,
    z: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
) -> tl.tensor:
    """The sum over each pixel's copies. Most have one, and the loops end with a block's last."""
    rows = tl.where(inside, _count(row, extent.height, PADS[1], PADDING), 0)
    columns = tl.where(inside, _count(column, extent.width, PADS[2], PADDING), 0)
    most_rows, most_columns, total = (
        tl.max(rows, 0),
        tl.max(columns, 0),
        tl.zeros(row.shape, tl.float32),
    )
    for i in range(_count(z, extent.depth, PADS[0], PADDING)):
        deep = _copy(z, extent.depth, i, PADS[0], PADDING)
        for j in range(most_rows):
            down = _copy(row, extent.height, j, PADS[1], PADDING)
            for k in range(most_columns):
                across = _copy(column, extent.width, k, PADS[2], PADDING)
                total += read(gradient, deep, down, across, (j < rows) & (k < columns))
    return total


@triton.jit
def _share(pixel: tl.tensor, length: tl.tensor) -> tl.tensor:
    """A pixel's part in its block's mean. The last of an odd length stood in for its partner."""
    return tl.where((pixel | 1) < length, 0.5, 1.0)


@triton.jit
def _finish(
    gradient: tl.tuple,
    out: tl.tuple,
    upstream: tl.tuple,
    slopes: tl.tuple,
    coarser: tl.tuple,
    other: tl.tuple,
    other_slopes: tl.tuple,
    extent: tl.tuple,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, z, row, column, inside = block_of_pixels(extent, BLOCK)
    channels = extent.channels
    if PADDING == "valid":
        total = read(plane_of(gradient, plane, channels), z, row, column, inside)
    else:
        total = _folded(
            plane_of(gradient, plane, channels), extent, z, row, column, inside, PADS, PADDING
        )
    if slopes is not None:
        total *= of_plane(slopes, plane, channels)
    if other is not None:
        added = read(plane_of(other, plane, channels), z, row, column, inside)
        total += added * of_plane(other_slopes, plane, channels)
    if upstream is not None:
        total *= of_plane(upstream, plane, channels)
    if coarser is not None:
        share = _share(z, extent.depth) * _share(row, extent.height) * _share(column, extent.width)
        total += share * read(
            plane_of(coarser, plane, channels), z // 2, row // 2, column // 2, inside
        )
    tl.store(pointer_to(plane_of(out, plane, channels), z, row, column), total, mask=inside)


def variant(operands: Operands, plan: Plan) -> Any:
    """The pads and the padding of the gradient's margin."""
    window = plan.window
    if window is None:
        return (0, 0, 0), "valid"
    return window.volume_pads(), window.padding


def run(operands: Operands, plan: Plan) -> Result:
    gradient, image, upstream, slopes, coarser, other, other_slopes = operands
    pads, padding = variant(operands, plan)
    if image is not None and not (
        image.shape == gradient.shape and image.dtype == gradient.dtype and image.is_contiguous()
    ):
        out = torch.empty_like(image)
    elif padding != "valid":
        out = launch.empty(_unpadded(gradient.shape, pads), gradient.dtype, gradient)
    else:
        out = gradient
    views = map(launch.view_of, (gradient, out, upstream, slopes, coarser, other, other_slopes))
    arguments, shape = (*views, extent_of(out.shape)), out.shape
    launch.start(
        _finish, programs_for(shape, _BLOCK), out.device, arguments, (pads, padding, _BLOCK)
    )
    return Result(out)


def _unpadded(shape: torch.Size, pads: tuple[int, ...]) -> list[int]:
    margins = (0, 0, *pads[5 - len(shape) :])
    return [size - 2 * margin for size, margin in zip(shape, margins, strict=True)]


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    pads = variant(like, plan)[0][5 - like.gradient.dim() :]
    shape = [2, 2, *[pad + 3 for pad in pads]]
    operands = Operands(
        gradient=random_like(like.gradient, [2, 2, *[3 * pad + 3 for pad in pads]]),
        image=random_like(like.image, shape),
        upstream=random_like(like.upstream, [2], seed=1),
        slopes=random_like(like.slopes, [2, 2], seed=2),
        coarser=random_like(like.coarser, [2, 2, *[(n + 1) // 2 for n in shape[2:]]]),
        other=random_like(like.other, shape, seed=3),
        other_slopes=random_like(like.other_slopes, [2, 2], seed=4),
    )
    return operands._replace(gradient=_small(operands.gradient), other=_small(operands.other)), plan


def _small(values: Any) -> Any:
    """Products must stay within float16."""
    return None if values is None else values / 2**12
