"""The blur in one launch for each axis.

for each pixel, in blocks of 256 that one program owns:
    add up the taps times the pixels along the axis, with the border repeated
"""

from collections.abc import Callable, Hashable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.runtime.errors import NotCoveredError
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
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.runtime.tensors import constant_tensor
from mssim_torch.window import Taps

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


def variant(*_: Tensor, **__: object) -> Hashable:
    return None


def prepare(images: Tensor, *, down: Taps, across: Taps) -> Callable[[Tensor], Tensor]:
    if images.dtype == torch.float64:
        raise NotCoveredError("computes in float32")
    shape = images.shape
    launchers = []
    for is_down, taps in ((1, down), (0, across)):
        table = constant_tensor(taps, torch.float32, images.device)
        numbers = table, extent_of(shape), len(taps) // 2, is_down
        launchers.append(
            launch.Launcher(_smooth_along, programs_for(shape, _BLOCK), numbers, (_BLOCK,))
        )

    def run(images: Tensor) -> Tensor:
        for smooth_along in launchers:
            result = launch.empty(shape, torch.float32, images)
            smooth_along((images, result))
            images = result
        return images

    return run


def sample(images: Tensor, **_: object) -> Sample:
    return [random_like(images, (1, 2, 5, 7))], {}
