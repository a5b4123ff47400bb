"""Cutting planes into overlapping patches or tiles, and putting those back."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.restore.images import Progress, part_of

# Cutting planes into overlapping patches, and averaging patches back.
#
# Planes are `(C, H, W)`, or for a volume `(C, D, H, W)`, whose patches are cubes.


def extended(planes: Tensor, sizes: Sequence[int]) -> Tensor:
    """The planes, mirrored at the end of each axis until they have at least these sizes."""
    for axis, size in enumerate(sizes, 1):
        while (spare := min(size - planes.shape[axis], planes.shape[axis])) > 0:
            last = planes.narrow(axis, -spare, spare)
            planes = torch.cat([planes, last.flip(axis)], axis)
    return planes


def all_patches(planes: Tensor, side: int, stride: int = 1, dims: int = 2) -> Tensor:
    """A view of shape `(..., rows, columns, side, side)`, with `dims` axes of each kind."""
    for _ in range(dims):
        planes = planes.unfold(-dims, side, stride)
    return planes


def sample_patches(planes: Tensor, side: int, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` patches, evenly spread with random offsets, as rows."""
    patches = all_patches(planes, side, dims=planes.dim() - 1)
    grid = patches.shape[: planes.dim()]
    total = grid.numel()
    spacing = max(total / count, 1.0)
    count = min(count, total)
    jitter = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    places = (torch.arange(count, device="cpu") + jitter) * spacing
    at = places.long().clamp_max(total - 1).to(planes.device)
    indices = [at // grid[axis + 1 :].numel() % length for axis, length in enumerate(grid)]
    return patches[tuple(indices)].flatten(1)


def shuffled(count: int, generator: torch.Generator) -> Tensor:
    """A random order, drawn on the CPU so that a seed means the same on every device."""
    return torch.randperm(count, generator=generator, device="cpu")


def overlap_add(patches: Tensor, stride: int = 1) -> Tensor:
    """The sums of `(C, rows, columns, side, side)` patches whose corners lie `stride` apart."""
    dims = patches.dim() // 2
    side = patches.shape[-1]
    sizes = [(count - 1) * stride + side for count in patches.shape[1 : dims + 1]]
    if not patches.is_cpu and dims == 2:
        columns_of_patches = patches.flatten(3).flatten(1, 2).mT
        return F.fold(columns_of_patches, tuple(sizes), side, stride=stride)[:, 0]
    # On a CPU, one axis at a time is several times as fast as `fold`.
    for axis, size in enumerate(sizes, 1):
        parts = patches.unbind(dims + 1)
        shape = list(parts[0].shape)
        shape[axis] = size
        patches = patches.new_zeros(shape)
        for places, part in zip(patches.unfold(axis, side, stride).unbind(-1), parts, strict=True):
            places.add_(part)
    return patches


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, a frequency in each row."""
    places = torch.arange(size, dtype=torch.float64, device="cpu")
    waves = torch.cos(places[:, None] * (places + 0.5) * (math.pi / size))
    return F.normalize(waves).to(like)


# Apply a local method tile by tile, which bounds its memory.


class _Span(NamedTuple):
    """A tile along one axis."""

    seen: slice  # of the images, with the margin
    kept: slice  # of the method's result
    filled: slice  # of the whole result


def in_tiles(
    method: Callable[[Tensor, Progress], Tensor],
    images: Tensor,
    side: int,
    margin: int,
    progress: Progress,
    scale: int = 1,
    dims: int = 2,
) -> Tensor:
    """`method` sees equal tiles of at most `side` plus a margin, and enlarges them by `scale`.

    The last `dims` axes are cut.
    """
    sizes = images.shape[-dims:]
    tiles = list(product(*[_spans(length, side, margin, scale) for length in sizes]))
    result = None
    for index, spans in enumerate(tiles):
        seen, kept, filled = ((..., *parts) for parts in zip(*spans, strict=True))
        done = method(images[seen], part_of(progress, index, len(tiles)))[kept]
        if len(tiles) == 1:
            return done
        if result is None:
            result = done.new_empty((*done.shape[:-dims], *[scale * length for length in sizes]))
        result[filled] = done
    assert result is not None
    return result


def _spans(length: int, side: int, margin: int, scale: int) -> list[_Span]:
    count = -(-length // side)
    spans = []
    for i in range(count):
        start = length * i // count
        stop = length * (i + 1) // count
        first = max(start - margin, 0)
        kept = slice(scale * (start - first), scale * (stop - first))
        spans.append(_Span(slice(first, stop + margin), kept, slice(scale * start, scale * stop)))
    return spans
