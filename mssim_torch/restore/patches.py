"""Cutting planes into overlapping patches, and averaging patches back."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.window import mirrored


def extended(planes: Tensor, sizes: Sequence[int]) -> Tensor:
    """`(C, H, W)` planes, mirrored below and to the right until they have at least these sizes."""
    for axis, size in enumerate(sizes, 1):
        if (spare := size - planes.shape[axis]) > 0:
            places = torch.arange(size - spare, size, device=planes.device)
            planes = torch.cat([planes, mirrored(planes, axis, places)], axis)
    return planes


def all_patches(planes: Tensor, side: int, stride: int = 1) -> Tensor:
    """A view of shape `(..., rows, columns, side, side)`."""
    return planes.unfold(-2, side, stride).unfold(-2, side, stride)


def sample_patches(planes: Tensor, side: int, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` patches of `(C, H, W)` planes, evenly spread with random offsets, as rows."""
    patches = all_patches(planes, side)
    total = patches.shape[:3].numel()
    spacing = max(total / count, 1.0)
    count = min(count, total)
    jitter = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    places = (torch.arange(count, device="cpu") + jitter) * spacing
    at = places.long().clamp_max(total - 1).to(planes.device)
    _, rows, columns = patches.shape[:3]
    return patches[at // (rows * columns), at // columns % rows, at % columns].flatten(1)


def shuffled(count: int, generator: torch.Generator) -> Tensor:
    """A random order, drawn on the CPU so that a seed means the same on every device."""
    return torch.randperm(count, generator=generator, device="cpu")


def overlap_add(patches: Tensor, stride: int = 1) -> Tensor:
    """The sums of `(C, rows, columns, side, side)` patches whose corners lie `stride` apart."""
    planes, rows, columns, side, _ = patches.shape
    height, width = ((count - 1) * stride + side for count in (rows, columns))
    if not patches.is_cpu:
        columns_of_patches = patches.flatten(3).flatten(1, 2).mT
        return F.fold(columns_of_patches, (height, width), side, stride=stride)[:, 0]
    # One axis at a time is several times as fast as `fold`.
    strips = patches.new_zeros(planes, height, columns, side)
    total = patches.new_zeros(planes, height, width)
    for i in range(side):
        strips[:, i::stride][:, :rows].add_(patches[:, :, :, i])
    for j in range(side):
        total[..., j::stride][..., :columns].add_(strips[..., j])
    return total


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, a frequency in each row."""
    places = torch.arange(size, dtype=torch.float64, device="cpu")
    waves = torch.cos(places[:, None] * (places + 0.5) * (math.pi / size))
    return F.normalize(waves).to(like)
