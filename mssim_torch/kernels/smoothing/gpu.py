"""The blur in one launch for each axis."""

from typing import Any

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.smoothing.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    block_of_pixels,
    extent_of,
    plane_of,
    pointer_to,
    programs_for,
    read,
)
from mssim_torch.runtime.gpu.verify import random_like
from mssim_torch.runtime.tensors import constant_tensor

_BLOCK = 256


@triton.jit
def _smooth_along(
    images: tl.tuple,
    result: tl.tuple,
    taps: tl.tensor,
    extent: tl.tuple,
    reach: tl.tensor,
    down: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    plane, z, row, column, inside = block_of_pixels(extent, BLOCK)
    source, total = plane_of(images, plane, extent.channels), tl.zeros(row.shape, tl.float32)
    for k in range(-reach, reach + 1):
        y = tl.minimum(tl.maximum(row + k * down, 0), extent.height - 1)
        x = tl.minimum(tl.maximum(column + k * (1 - down), 0), extent.width - 1)
        total += tl.load(taps + reach + k) * read(source, z, y, x, inside)
    tl.store(pointer_to(plane_of(result, plane, extent.channels), z, row, column), total, inside)


def variant(operands: Operands, plan: Plan) -> Any:
    return None


def run(operands: Operands, plan: Plan) -> Result:
    (images,), shape = operands, operands.images.shape
    taps = constant_tensor(plan.taps, torch.float32, images.device)
    for down in (1, 0):
        result = launch.empty(shape, torch.float32, images)
        views = launch.view_of(images), launch.view_of(result)
        arguments = *views, taps, extent_of(shape), len(plan.taps) // 2, down
        launch.start(_smooth_along, programs_for(shape, _BLOCK), taps.device, arguments, (_BLOCK,))
        images = result
    return Result(images)


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    return Operands(random_like(like.images, (1, 2, 5, 7))), plan
