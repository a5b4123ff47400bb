"""The blur in one launch for each axis.

for each pixel, in blocks of 256 that one program owns:
    add up the taps times the pixels along the axis, with the border repeated
"""

from collections.abc import Hashable

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.smoothing.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Extent,
    View,
    block_of_pixels,
    extent_of,
    plane_of,
    programs_for,
    read,
    write_block,
)
from mssim_torch.runtime.gpu.verify import random_like
from mssim_torch.runtime.tensors import constant_tensor

_BLOCK = 256  # pixels of a program: two for each thread


@triton.jit
def _smooth_along(
    images: View,
    result: View,
    taps: tl.tensor,
    extent: Extent,
    reach: tl.tensor,
    down: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """`down` is 1 to blur down the columns, and 0 to blur across."""
    block = block_of_pixels(extent, BLOCK)
    source = plane_of(images, block.plane, extent.channels)
    total = tl.zeros(block.row.shape, tl.float32)
    for k in range(-reach, reach + 1):
        row = tl.minimum(tl.maximum(block.row + k * down, 0), extent.height - 1)
        column = tl.minimum(tl.maximum(block.column + k * (1 - down), 0), extent.width - 1)
        total += tl.load(taps + reach + k) * read(source, block.z, row, column, block.inside)
    write_block(result, block, extent.channels, total)


def variant(operands: Operands, plan: Plan) -> Hashable:
    return None


def run(operands: Operands, plan: Plan) -> Result:
    images = operands.images
    shape = images.shape
    for down, own_taps in ((1, plan.down), (0, plan.across)):
        taps = constant_tensor(own_taps, torch.float32, images.device)
        result = launch.empty(shape, torch.float32, images)
        views = launch.view_of(images), launch.view_of(result)
        arguments = *views, taps, extent_of(shape), len(own_taps) // 2, down
        launch.start(_smooth_along, programs_for(shape, _BLOCK), taps.device, arguments, (_BLOCK,))
        images = result
    return Result(images)


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    return Operands(random_like(like.images, (1, 2, 5, 7))), plan
