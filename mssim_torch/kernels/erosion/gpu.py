"""Erosion in one launch: a thread walks down a column, counting the whole rows above it."""

from typing import Any

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.erosion.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    block_of_pixels,
    extent_of,
    plane_of,
    pointer_to,
    programs_for,
)
from mssim_torch.runtime.gpu.verify import random_like

_BLOCK, _CHUNK_ROWS = 128, 16


@triton.jit
def _is_whole_row(
    mask: tl.tuple,
    extent: tl.tuple,
    z: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    SIZES: tl.constexpr,
) -> tl.tensor:
    """Whether the part of a window in one row is all True, from its first pixel on.

    A mirrored or repeated pixel is already inside any window that sees its copy, and zeros are not
    masked, so positions are clamped to the image.
    """
    whole, down = inside, tl.minimum(tl.maximum(row, 0), extent.height - 1)
    for i in range(SIZES[0]):
        deep = tl.minimum(tl.maximum(z + i, 0), extent.depth - 1)
        for k in tl.static_range(SIZES[2]):
            across = tl.minimum(tl.maximum(column + k, 0), extent.width - 1)
            whole &= tl.load(pointer_to(mask, deep, down, across), mask=inside, other=0) != 0
    return whole


@triton.jit
def _erode(
    mask: tl.tuple,
    weight: tl.tuple,
    out: tl.tuple,
    extent: tl.tuple,
    chunks: tl.tuple,
    out_height: tl.tensor,
    chunk_rows: tl.tensor,
    SIZES: tl.constexpr,
    PADS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, z, chunk, column, inside = block_of_pixels(chunks, BLOCK)
    source, target = plane_of(mask, plane, chunks.channels), plane_of(out, plane, chunks.channels)
    streak = tl.zeros([BLOCK], tl.int32)
    for step in range(chunk_rows + SIZES[1] - 1):
        row = chunk * chunk_rows + step
        whole = _is_whole_row(
            source, extent, z - PADS[0], row - PADS[1], column - PADS[2], inside, SIZES
        )
        streak = tl.where(whole, streak + 1, 0)
        row -= SIZES[1] - 1
        done = inside & (step >= SIZES[1] - 1) & (row < out_height)
        if weight is None:
            tl.store(pointer_to(target, z, row, column), streak >= SIZES[1], mask=done)
        else:
            given = pointer_to(plane_of(weight, plane, chunks.channels), z, row, column)
            kept = tl.load(given, mask=done & (streak >= SIZES[1]), other=0)
            tl.store(pointer_to(target, z, row, column), kept.to(tl.float32), mask=done)


def variant(operands: Operands, plan: Plan) -> Any:
    return tuple(map(len, plan.window.volume_taps())), plan.window.volume_pads()


def run(operands: Operands, plan: Plan) -> Result:
    mask, weight = operands
    windows = plan.window.map_shape(mask.shape)
    shape = [1 if n == 1 else count for n, count in zip(mask.shape, windows, strict=True)]
    if weight is not None:
        shape = list(map(max, shape, weight.shape))
    out = launch.empty(shape, torch.bool if weight is None else torch.float32, mask)
    size = extent_of(shape)
    chunk_rows = min(size.height, _CHUNK_ROWS)
    chunks = size._replace(height=-(-size.height // chunk_rows))
    views = map(launch.view_of, (mask, weight, out))
    launch.start(
        _erode,
        programs_for((shape[0], *chunks), _BLOCK),
        mask.device,
        arguments=(*views, extent_of(mask.shape), chunks, size.height, chunk_rows),
        constants=(*variant(operands, plan), _BLOCK),
    )
    return Result(out)


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    shape = [1, 2, *[size + 2 for size in plan.window.sizes()]]
    weight = random_like(like.weight, plan.window.map_shape(shape))
    return Operands(random_like(like.mask, shape), weight), plan
