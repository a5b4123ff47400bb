"""Erosion in one launch.

for each column of windows, and each chunk of 16 rows, on one thread:
    for each row of pixels, from the top:
        streak = streak + 1 if the window's width of that row is all True, else 0
        the window that ends in this row is whole if the streak is as long as it is tall

┌───────────────────┐
│ t0  t1  t2  t3  … │ chunk 0    A thread also reads the rows below its chunk
├───────────────────┤            that its last windows cover.
│                   │ chunk 1
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Axes,
    Extent,
    Plane,
    View,
    block_of_pixels,
    extent_of,
    plane_of,
    pointer_to,
    programs_for,
    read,
    source,
)
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.runtime.tensors import ceil_div
from mssim_torch.window import Window

_BLOCK = 128  # columns of a program: one for each thread
_CHUNK_ROWS = 16  # fewer would mostly read the rows below, and more would leave few programs


@triton.jit
def _nearest(position: tl.tensor, length: tl.tensor, BORDER: tl.constexpr) -> tl.tensor:
    """The pixel that a position shows. For a zero it is the nearest, which its window holds too.

    An axis of length 1 broadcasts, so there every position shows pixel 0.
    """
    return tl.minimum(tl.maximum(source(position, length, BORDER).pixel, 0), length - 1)


@triton.jit
def _is_whole_row(
    mask: Plane,
    extent: Extent,
    z: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    SIZES: tl.constexpr,
    BORDERS: tl.constexpr,
) -> tl.tensor:
    """Whether the part of a window in one row is all True."""
    whole = inside
    down = _nearest(row, extent.height, BORDERS.down)
    for i in range(SIZES.deep):
        deep = _nearest(z + i, extent.depth, BORDERS.deep)
        for k in tl.static_range(SIZES.across):
            across = _nearest(column + k, extent.width, BORDERS.across)
            whole &= tl.load(pointer_to(mask, deep, down, across), mask=inside, other=0) != 0
    return whole


@triton.jit
def _erode(
    mask: View,
    weight: View,
    out: View,
    extent: Extent,
    chunks: Extent,
    out_height: tl.tensor,
    chunk_rows: tl.tensor,
    SIZES: tl.constexpr,
    BORDERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`chunks` is the extent of the result, but with one row for each chunk."""
    plane, z, chunk, column, inside = block_of_pixels(chunks, BLOCK)
    pixels = plane_of(mask, plane, chunks.channels)
    target = plane_of(out, plane, chunks.channels)
    streak = tl.zeros([BLOCK], tl.int32)
    for step in range(chunk_rows + SIZES.down - 1):
        bottom = chunk * chunk_rows + step
        is_whole = _is_whole_row(pixels, extent, z, bottom, column, inside, SIZES, BORDERS)
        streak = tl.where(is_whole, streak + 1, 0)
        row = bottom - (SIZES.down - 1)
        is_done = inside & (step >= SIZES.down - 1) & (row < out_height)
        if weight is None:
            tl.store(pointer_to(target, z, row, column), streak >= SIZES.down, mask=is_done)
        else:
            weights = plane_of(weight, plane, chunks.channels)
            kept = read(weights, z, row, column, is_done & (streak >= SIZES.down))
            tl.store(pointer_to(target, z, row, column), kept, mask=is_done)


def variant(*_: Tensor | None, window: Window) -> tuple[Axes, Axes]:
    """The window's sizes and borders."""
    return Axes(*map(len, window.volume_taps())), Axes(*window.volume_borders())


def prepare(mask: Tensor, weight: Tensor | None, *, window: Window) -> Callable[..., Tensor]:
    """The result broadcasts wherever both tensors do."""
    windows = window.map_shape(mask.shape)
    shape = [1 if n == 1 else count for n, count in zip(mask.shape, windows, strict=True)]
    if weight is not None:
        shape = list(map(max, shape, weight.shape))
    size = extent_of(shape)
    chunk_rows = min(size.height, _CHUNK_ROWS)
    chunks = size._replace(height=ceil_div(size.height, chunk_rows))
    erode = launch.Launcher(
        _erode,
        programs_for((shape[0], *chunks), _BLOCK),
        numbers=(extent_of(mask.shape), chunks, size.height, chunk_rows),
        constants=(*variant(window=window), _BLOCK),
    )

    def run(mask: Tensor, weight: Tensor | None) -> Tensor:
        out = launch.empty(shape, torch.bool if weight is None else torch.float32, mask)
        erode((mask, weight, out))
        return out

    return run


def sample(mask: Tensor, weight: Tensor | None, *, window: Window) -> Sample:
    shape = [1, 2, *[size + 2 for size in window.sizes()]]
    return [random_like(mask, shape), random_like(weight, window.map_shape(shape))], {}
