"""How kernels find and read pixels.

Inside a kernel a *plane* is a tuple of a pointer and its slice, row and column strides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.runtime.tensors import volume


class Extent(NamedTuple):
    channels: int
    depth: int
    height: int
    width: int


def extent_of(shape: Sequence[int]) -> Extent:
    return Extent(shape[1], *volume(shape))


def programs_for(shape: Sequence[int], block: int) -> int:
    """How many programs `block_of_pixels` needs."""
    depth, height, width = volume(shape)
    return shape[0] * shape[1] * depth * -(-height * width // block)


@triton.jit
def block_of_pixels(extent: tl.tuple, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's plane and slice, and its pixels' rows, columns and whether they exist."""
    size = extent.height * extent.width
    blocks = (size - 1) // BLOCK + 1
    layer, at = tl.program_id(0) // blocks, tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    return (
        layer // extent.depth,
        layer % extent.depth,
        at // extent.width,
        at % extent.width,
        at < size,
    )


@triton.jit
def plane_of(view: tl.tuple, plane: tl.tensor, channels: tl.tensor) -> tl.tuple:
    wide = ()
    for i in tl.static_range(1, 6):  # the interpreter would take small strides as 32-bit
        wide += (tl.cast(view[i], tl.int64),)
    start = view.data + plane // channels * wide[0] + plane % channels * wide[1]
    return start, wide[2], wide[3], wide[4]


@triton.jit
def pointer_to(plane: tl.tuple, z: tl.tensor, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    return plane[0] + z * plane[1] + row * plane[2] + column * plane[3]


@triton.jit
def read(
    plane: tl.tuple, z: tl.tensor, row: tl.tensor, column: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """As float32, and 0 where not `inside`."""
    return tl.load(pointer_to(plane, z, row, column), mask=inside, other=0).to(tl.float32)


@triton.jit
def of_plane(view: tl.tuple, plane: tl.tensor, channels: tl.tensor) -> tl.tensor:
    """The one value that a view of `(N, C)` or fewer axes has for a plane."""
    return tl.load(plane_of(view, plane, channels)[0]).to(tl.float32)
