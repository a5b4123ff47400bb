"""Halve both images in one launch.

for each pixel of the result, in blocks of 256 that one program owns:
    add its 2×2 source pixels, or in a volume 2×2×2, and divide

source   a b | c d | e e      An odd length repeats its last pixel.
result    0  |  1  |  2
"""

from collections.abc import Callable, Hashable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.pyramid import Halves, halved_shape
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import (
    Block,
    Extent,
    View,
    block_of_pixels,
    extent_of,
    plane_of,
    pointer_to,
    programs_for,
    read,
)
from mssim_torch.runtime.gpu.verify import Sample, random_like

_BLOCK = 256  # pixels of a program: two for each thread, which reads at least eight for them


@triton.jit
def _halve_one(images: View, out: View, extent: Extent, block: Block, SLICES: tl.constexpr) -> None:
    """`extent` is that of the source, and `block` lies in the result."""
    source = plane_of(images, block.plane, extent.channels)
    inside = block.inside
    total = tl.zeros(block.row.shape, tl.float32)
    for k in tl.static_range(4 * SLICES):
        deep = tl.minimum(2 * block.z + k // 4, extent.depth - 1)
        down = tl.minimum(2 * block.row + k % 2, extent.height - 1)
        across = tl.minimum(2 * block.column + k // 2 % 2, extent.width - 1)
        total += read(source, deep, down, across, inside)
    target = pointer_to(
        plane_of(out, block.plane, extent.channels), block.z, block.row, block.column
    )
    if target.dtype.element_ty == tl.float32:
        tl.store(target, total * (0.25 / SLICES), mask=inside)
    else:  # a mask
        tl.store(target, total == 4 * SLICES, mask=inside)


@triton.jit
def _halve(
    x: View,
    out_x: View,
    y: View,
    out_y: View,
    extent: Extent,
    out_extent: Extent,
    SLICES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`y` may be None."""
    block = block_of_pixels(out_extent, BLOCK)
    _halve_one(x, out_x, extent, block, SLICES)
    if y is not None:
        _halve_one(y, out_y, extent, block, SLICES)


def variant(x: Tensor, *_: Tensor | None, dtype: torch.dtype) -> Hashable:
    return dtype, x.dim() == 5


def prepare(
    x: Tensor, y: Tensor | None, mask: Tensor | None, *, dtype: torch.dtype
) -> Callable[..., Halves]:
    if mask is not None or dtype == torch.float64:
        raise NotCoveredError("takes no mask, and gives no float64")
    shape = halved_shape(x.shape)
    halve = launch.Launcher(
        _halve,
        programs_for(shape, _BLOCK),
        numbers=(extent_of(x.shape), extent_of(shape)),
        constants=(2 if x.dim() == 5 else 1, _BLOCK),
    )

    def run(x: Tensor, y: Tensor | None, _: None) -> Halves:
        out_x = launch.empty(shape, dtype, x)
        out_y = None if y is None else launch.empty(shape, dtype, y)
        halve((x, out_x, y, out_y))
        return Halves(out_x, out_y)

    return run


def sample(x: Tensor, y: Tensor | None, _: None, **__: object) -> Sample:
    shape = [1, 2, *[3, 4, 5][5 - x.dim() :]]
    return [random_like(x, shape, seed=0), random_like(y, shape, seed=1), None], {}
