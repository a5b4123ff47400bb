"""How kernels find and read pixels.

The named tuples here go into kernels, or are made there. Inside, their fields are Triton's values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.runtime.errors import UnavailableError
from mssim_torch.runtime.tensors import ceil_div, volume

_MOST_COUNTED = 2**31 - 2**16  # it leaves room for a block or a halo beyond the end

# What a tuple of any length is inside a kernel. Its entries are named where it is used.
Several: TypeAlias = tl.tuple


class Axes(NamedTuple):
    """Something for each spatial axis, such as its padding."""

    deep: Any
    down: Any
    across: Any


class View(NamedTuple):
    """A tensor with the axes `(N, C, D, H, W)`, and its strides. Axes of length 1 broadcast."""

    data: Tensor
    image: int
    channel: int
    slice: int
    row: int
    column: int


class Plane(NamedTuple):
    """One channel of one image of a view, and its strides in 64 bits."""

    start: tl.tensor
    slice: tl.tensor
    row: tl.tensor
    column: tl.tensor


class Extent(NamedTuple):
    channels: int
    depth: int
    height: int
    width: int


class Block(NamedTuple):
    """The pixels of one program: consecutive ones, in one slice of one plane."""

    plane: tl.tensor
    z: tl.tensor
    row: tl.tensor
    column: tl.tensor
    inside: tl.tensor  # False for those beyond the slice's end


class Source(NamedTuple):
    """What a position along one padded axis shows."""

    pixel: tl.tensor
    exists: tl.tensor  # False for a zero. Beyond the margins it may be either.


def check_count(count: int) -> None:
    """Refuse a length that a kernel would count in 32 bits."""
    if count > _MOST_COUNTED:
        raise UnavailableError(f"a length of {count:,} is more than its kernels count")


def extent_of(shape: Sequence[int]) -> Extent:
    check_count(max(shape))
    return Extent(shape[1], *volume(shape))


def programs_for(shape: Sequence[int], block: int) -> int:
    """How many programs `block_of_pixels` needs."""
    depth, height, width = volume(shape)
    return shape[0] * shape[1] * depth * ceil_div(height * width, block)


@triton.jit
def block_of_pixels(extent: Extent, BLOCK: tl.constexpr) -> Block:
    """A slice may hold 2³¹ pixels or more. Only the block's start is worked out in 64 bits."""
    size = tl.cast(extent.height, tl.int64) * extent.width
    blocks = tl.cast((size - 1) // BLOCK + 1, tl.int32)
    layer = tl.program_id(0) // blocks  # counts the slices of all planes
    first = tl.cast(tl.program_id(0) % blocks, tl.int64) * BLOCK
    first_row = first // extent.width
    along = tl.cast(first - first_row * extent.width, tl.int32) + tl.arange(0, BLOCK)
    row = tl.cast(first_row, tl.int32) + along // extent.width
    return Block(
        plane=layer // extent.depth,
        z=layer % extent.depth,
        row=row,
        column=along % extent.width,
        inside=row < extent.height,
    )


@triton.jit
def start_of(START: tl.constexpr, length: tl.tensor) -> tl.tensor:
    """A border's `before` or `after` as a pixel."""
    return START + length * (1 if START < 0 else 0)


@triton.jit
def source(position: tl.tensor, length: tl.tensor, BORDER: tl.constexpr) -> Source:
    """By a `Border` of `padding.py`."""
    pixel = position - BORDER.margin
    if BORDER.copies:
        before = start_of(BORDER.before, length) + BORDER.step * position
        after = start_of(BORDER.after, length) + BORDER.step * (pixel - length)
        pixel = tl.where(pixel < 0, before, tl.where(pixel < length, pixel, after))
    return Source(pixel, (pixel >= 0) & (pixel < length))


@triton.jit
def plane_of(view: View, plane: tl.tensor, channels: tl.tensor) -> Plane:
    """The casts are for the interpreter, which would take small strides as 32-bit."""
    to_image = plane // channels * tl.cast(view.image, tl.int64)
    to_channel = plane % channels * tl.cast(view.channel, tl.int64)
    return Plane(
        start=view.data + to_image + to_channel,
        slice=tl.cast(view.slice, tl.int64),
        row=tl.cast(view.row, tl.int64),
        column=tl.cast(view.column, tl.int64),
    )


@triton.jit
def pointer_to(plane: Plane, z: tl.tensor, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    return plane.start + z * plane.slice + row * plane.row + column * plane.column


@triton.jit
def read(
    plane: Plane, z: tl.tensor, row: tl.tensor, column: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """As float32, and 0 where not `inside`."""
    return tl.load(pointer_to(plane, z, row, column), mask=inside, other=0).to(tl.float32)


@triton.jit
def read_block(view: View, block: Block, channels: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The view's values at a block's pixels, and 0 where they are not `wanted`."""
    return read(plane_of(view, block.plane, channels), block.z, block.row, block.column, wanted)


@triton.jit
def write_block(view: View, block: Block, channels: tl.tensor, values: tl.tensor) -> None:
    at = pointer_to(plane_of(view, block.plane, channels), block.z, block.row, block.column)
    tl.store(at, values, mask=block.inside)


@triton.jit
def of_plane(view: View, plane: tl.tensor, channels: tl.tensor) -> tl.tensor:
    """The one value that a view of `(N, C)` or fewer axes has for a plane."""
    return tl.load(plane_of(view, plane, channels).start).to(tl.float32)
