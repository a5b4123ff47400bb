"""The blocks of an image that its noise is read from, and their spectra."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.restore.bounds import Bounds
from mssim_torch.restore.noise.model import FREQUENCIES
from mssim_torch.restore.patches import all_patches, dct_matrix

SIDE = 24  # three of JPEG's blocks, and so large enough to show a camera's blotches
_MOST_BLOCKS = 1024  # more add time, and hardly any precision
_LEAST_STRIDE = 13  # blocks that overlap by much more than half tell little new
_CALM_SHARE = 0.25  # of the blocks, which decide the colour axes
_EMPTY = 1e-9  # an axis with less of the strongest one's power holds only rounding
# Shares of a channel's variance that the others do not predict. Coloured scenes reach 0.9.
_ALL_OWN = 0.95
_HALF_OWN = 0.45
_STRONG = 0.03  # a σ, as a share of the image's span
_UNEVEN = 1.8  # between two channels' variances in a block. Chance gives about 1.3.
_FINE_BANDS = slice(3, None)


class Blocks(NamedTuple):
    """In float32 on the CPU, with values divided by the image's span."""

    detail: Tensor  # (blocks, C, SIDE, SIDE): the pixels less their mean
    brightness: Tensor  # (blocks, C): that mean, from 0 for black to 1 for the brightest
    clipped: Tensor  # (blocks,): the share of the pixels that lie at the bounds
    flat_share: float  # of all blocks. Those are left out.


def black_level(bounds: Bounds) -> float:
    """Where light starts: at 0, unless the values are signed or have an offset."""
    return 0.0 if -0.3 * bounds.span < bounds.low < 0.5 * bounds.span else bounds.low


def cut(images: Tensor) -> Tensor:
    """Blocks spread evenly over `(N, C, H, W)`, as `(blocks, C, SIDE, SIDE)` on the CPU."""
    # An odd stride meets JPEG's grid at every offset.
    stride = max(math.isqrt(images[:, 0].numel() // _MOST_BLOCKS), _LEAST_STRIDE) | 1
    blocks = all_patches(images, SIDE, stride).movedim(1, 3).flatten(0, 2)
    return blocks[:: -(-len(blocks) // (2 * _MOST_BLOCKS))].cpu()  # many small images are thinned


def is_varied(pixels: Tensor) -> Tensor:
    """Which blocks are not flat, as those of a frame, of fill or of a saturated sky are."""
    return (pixels.amax((2, 3)) > pixels.amin((2, 3))).any(1)


def described(pixels: Tensor, bounds: Bounds) -> Blocks:
    """`pixels` are from `cut`, and lie within the bounds."""
    count = len(pixels)
    pixels = pixels[is_varied(pixels)]
    means = pixels.mean((2, 3))
    black = black_level(bounds)
    is_clipped = (pixels <= bounds.low) | (pixels >= bounds.high)
    return Blocks(
        detail=((pixels - means[..., None, None]) / bounds.span).float(),
        brightness=((means - black) / (bounds.high - black)).clamp(min=0).float(),
        clipped=is_clipped.float().mean((1, 2, 3)),
        flat_share=1 - len(pixels) / count,
    )


def spectra(detail: Tensor) -> Tensor:
    """The DCT of `(..., SIDE, SIDE)`, with its coefficients along one last axis."""
    waves = dct_matrix(SIDE, detail)
    return (waves @ detail @ waves.T).flatten(-2)


@cache
def band_means() -> Tensor:
    """`(coefficients, bands)`, to average over each band of FREQUENCIES.

    The first row and column of the DCT are left out: ramps and straight edges lie on them.
    """
    steps = torch.arange(SIDE, dtype=torch.float32, device="cpu")
    radius = torch.hypot(steps[:, None], steps) / (2 * SIDE)
    centres = steps.new_tensor(FREQUENCIES)
    band = torch.bucketize(radius, (centres[1:] * centres[:-1]).sqrt())
    members = torch.eye(len(centres), dtype=torch.float32, device="cpu")[band]
    members[0] = 0
    members[:, 0] = 0
    return (members / members.sum((0, 1))).flatten(0, 1)


def colour_axes(detail: Tensor) -> Tensor:
    """Directions in colour along which calm blocks vary independently, in rows, strongest first.

    For a camera those are brightness and two colour differences. A grey picture has one.
    """
    if detail.shape[1] == 1:
        return detail.new_ones(1, 1)
    strengths, axes = torch.linalg.eigh(_of_calm_blocks(_fine_covariances(detail)))
    kept = strengths >= _EMPTY * strengths[-1]
    return axes[:, kept].T.flip(0).float()


def channels_differ(detail: Tensor) -> bool:
    """Whether each channel plainly has noise at a level of its own.

    A scene's detail is mostly shared by the channels. So theirs must be unequal, and some channel's
    must be either all its own, or half its own and strong even in calm blocks.
    """
    if detail.shape[1] == 1:
        return False
    covariances = _fine_covariances(detail)
    lowest, highest = covariances.diagonal(0, 1, 2).aminmax(dim=1)
    if (highest > _UNEVEN * lowest).float().mean() < 0.5:
        return False
    overall = covariances.mean(0)
    own_share = _unpredicted(overall) / overall.diagonal().clamp(min=_STRONG**2 / 100)
    is_strong = _unpredicted(_of_calm_blocks(covariances)) > _STRONG**2
    return bool(((own_share > _ALL_OWN) | ((own_share > _HALF_OWN) & is_strong)).any())


def _unpredicted(covariance: Tensor) -> Tensor:
    """The variance that each channel keeps when the others predict it as well as they can."""
    ridge = 1e-6 * covariance.diagonal().mean() + 1e-30
    return 1 / torch.linalg.inv(covariance + ridge.expand(len(covariance)).diag()).diagonal()


def _fine_covariances(detail: Tensor) -> Tensor:
    """`(blocks, C, C)`: between the channels, of the fine detail. White noise gives its own."""
    fine = spectra(detail) * band_means()[:, _FINE_BANDS].mean(1).sqrt()
    return (fine @ fine.mT).double()


def _of_calm_blocks(covariances: Tensor) -> Tensor:
    """Their mean. The busy blocks count a little, for drawings whose calm ones hold nothing."""
    power = covariances.diagonal(0, 1, 2).sum(1)
    is_calm = power <= power.quantile(_CALM_SHARE)
    return covariances[is_calm].mean(0) + 1e-4 * covariances.mean(0)


def along(axes: Tensor, detail: Tensor) -> Tensor:
    """Blocks of channels as `(axes, blocks, SIDE, SIDE)`."""
    return torch.einsum("ac,ncij->anij", axes, detail)
