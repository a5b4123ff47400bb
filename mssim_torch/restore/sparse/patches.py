"""Cutting planes into overlapping patches, and averaging patches back."""

import math

import torch
from torch import Tensor


def all_patches(planes: Tensor, side: int) -> Tensor:
    """A view of shape `(..., rows, columns, side, side)`."""
    return planes.unfold(-2, side, 1).unfold(-2, side, 1)


def sample_patches(planes: Tensor, side: int, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` patches of `(C, H, W)` planes, evenly spread with random offsets, as rows."""
    patches = all_patches(planes, side)
    total = patches.shape[:3].numel()
    spacing, count = max(total / count, 1.0), min(count, total)
    jitter = torch.rand(count, generator=generator, dtype=torch.float64)
    at = ((torch.arange(count) + jitter) * spacing).long().clamp_max(total - 1).to(planes.device)
    _, rows, columns = patches.shape[:3]
    return patches[at // (rows * columns), at // columns % rows, at % columns].flatten(1)


def overlap_add(patches: Tensor, stride: int = 1) -> Tensor:
    """The sum of `(rows, columns, side, side)` patches whose corners lie `stride` apart."""
    rows, columns, side, _ = patches.shape
    height, width = ((count - 1) * stride + side for count in (rows, columns))
    # One axis at a time is several times as fast as `fold`.
    strips, total = patches.new_zeros(height, columns, side), patches.new_zeros(height, width)
    for i in range(side):
        strips[i::stride][:rows] += patches[:, :, i]
    for j in range(side):
        total[:, j::stride][:, :columns] += strips[..., j]
    return total


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, a frequency in each row."""
    places = torch.arange(size, dtype=torch.float64)
    waves = torch.cos(places[:, None] * (places + 0.5) * (math.pi / size))
    return torch.nn.functional.normalize(waves).to(like)
