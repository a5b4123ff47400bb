"""The spectra of an image's blocks, from which its noise is read."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.restore.noise.spectrum import FREQUENCIES
from mssim_torch.restore.patches import all_patches, dct_matrix

SIDE = 24
_CELL = 6
_MOST_BLOCKS, _LEAST_STRIDE = 4096, 13


class Blocks(NamedTuple):
    """On the CPU. Each band is measured twice, on halves whose noise is independent."""

    brightness: Tensor  # (blocks, C)
    covariance: Tensor  # (blocks, 2, bands, C, C)
    clipped: Tensor  # (blocks,): whether many pixels are at a channel's extremes


@cache
def _band_means() -> Tensor:
    """`(coefficients, 2 · bands)`. The axes are left out: ramps and straight edges lie on them."""
    steps = torch.arange(SIDE, dtype=torch.float64, device="cpu")
    radius, centres = torch.hypot(steps[:, None], steps) / (2 * SIDE), steps.new_tensor(FREQUENCIES)
    band = torch.bucketize(radius, (centres[1:] * centres[:-1]).sqrt())
    half = (steps[:, None] + steps).long() % 2
    members = torch.eye(2 * len(centres), device="cpu")[half * len(centres) + band]
    members[0], members[:, 0] = 0, 0
    return (members / members.sum((0, 1))).flatten(0, 1)


def blocks_of(images: Tensor, unit: float) -> Blocks:
    """Blocks spread over `(N, C, H, W)`, less any with a flat spot, as of a frame or a drawing."""
    # An odd stride meets JPEG's grid at every offset.
    stride = max(math.isqrt(images[:, 0].numel() // _MOST_BLOCKS), _LEAST_STRIDE) | 1
    blocks = all_patches(images, SIDE, stride).movedim(1, 3).flatten(0, 2).cpu()
    blocks = blocks[~_has_flat_spot(blocks)]
    sparse = blocks[..., ::3, ::3].flatten(2)
    low, high = (f(images, (0, 2, 3)).cpu()[:, None] for f in (torch.amin, torch.amax))
    extreme = ((sparse == low) | (sparse == high)) & (low < high)
    brightness = blocks.mean((2, 3))
    waves = dct_matrix(SIDE, blocks)
    spectra = (waves @ (blocks.sub_(brightness[..., None, None]).div_(unit) @ waves.T)).flatten(2)
    channels, means = images.shape[1], _band_means().to(spectra.dtype)
    covariance = spectra.new_empty(len(blocks), means.shape[1], channels, channels)
    for c in range(channels):
        products = ((spectra[:, c:] * spectra[:, c, None]) @ means).mT
        covariance[..., c, c:], covariance[..., c:, c] = products, products
    return Blocks(
        brightness.double(),
        covariance.unflatten(1, (2, -1)).double(),
        extreme.sum(2).amax(1) > sparse.shape[2] // 16,
    )


def _has_flat_spot(blocks: Tensor) -> Tensor:
    cells = blocks.unflatten(2, (-1, _CELL))
    low, high = (f(f(cells, 3).unflatten(3, (-1, _CELL)), 4) for f in (torch.amin, torch.amax))
    return (low == high).all(1).flatten(1).any(1)
