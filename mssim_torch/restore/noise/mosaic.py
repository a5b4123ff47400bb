"""A colour sensor's raw image, whose pixels lie under filters that repeat every 2×2.

To a denoiser that pattern is noise. So such a *mosaic* is denoised as four planes of half the size.
"""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.restore.noise.model import NoiseModel
from mssim_torch.restore.patches import all_patches

_SIDE = 16  # of the blocks that are looked at
_PAIRS = 200  # of those
_SAMPLES = 1024  # for the noise estimate
_FINEST = _SIDE // 2  # the frequency of the pattern
_BESIDE = _FINEST - 2  # JPEG's blocks raise this one as much as that
# The pattern's power must be so many times that beside it, and so many times that of the noise.
_PEAK = 1.5
_HARMFUL = 3.0
_IN_STEP = 0.1  # the least correlation between two blocks' patterns, beyond chance


def is_mosaic(images: Tensor, given: bool | None) -> bool:
    """For `(N, C, H, W)` or volumes. Unless the user has said, it is told from their spectrum."""
    if given is not None:
        checks.flag("mosaic", given)
        if given and (images.dim() != 4 or min(images.shape[2:]) < 2):
            raise ValueError(f"mosaic=True needs images of 2×2 or more, got {tuple(images.shape)}")
        return given
    if images.dim() != 4 or min(images.shape[2:]) < 2 * _SIDE:
        return False
    # Pairs of blocks that touch at a corner. If it is stored in colour, green has the pattern.
    areas = all_patches(images[:, images.shape[1] // 2], 2 * _SIDE, _stride(images, _PAIRS))
    areas = areas.flatten(0, 2)
    pairs = torch.stack([areas[:, :_SIDE, :_SIDE], areas[:, _SIDE:, _SIDE:]]).cpu().double()
    pairs = pairs - pairs.mean((2, 3), True)
    # Each counts alike, or a few edges and hot pixels would decide.
    waves = torch.fft.rfft2(pairs / pairs.norm(dim=(2, 3), keepdim=True).clamp_min(1e-300))
    power = waves.abs().square_().mean((0, 1))
    # A scene's colour changes slowly, so both have the pattern in step. Print's strokes do not.
    in_step = (waves[0] * waves[1].conj()).real.mean(0)
    chance = min(1 / math.sqrt(len(areas)), 0.4)

    def has_peak(down: int, across: int) -> bool:
        beside = power[min(down, _BESIDE), min(across, _BESIDE)]
        least = max((_PEAK + 4 * chance) * beside, _HARMFUL * power[_BESIDE, _BESIDE])
        peak = power[down, across]
        return bool(peak > least and in_step[down, across] > (_IN_STEP + 2 * chance) * peak)

    # Stripes along one axis alone are a scanner's, or the scene's.
    return has_peak(_FINEST, _FINEST) or (has_peak(_FINEST, 0) and has_peak(0, _FINEST))


def _stride(images: Tensor, count: int) -> int:
    """Between about `count` blocks. It is even, so that all start at the same colour."""
    return max(math.isqrt(images[:, 0].numel() // count) // 2 * 2, _SIDE)


def packed(images: Tensor) -> Tensor:
    """From `(..., C, H, W)` to `(..., 4C, H/2, W/2)`. Mirroring keeps the colour of a last line."""
    height, width = images.shape[-2:]
    return F.pixel_unshuffle(F.pad(images, (0, width % 2, 0, height % 2), "reflect"), 2)


def unpacked(planes: Tensor, like: Tensor) -> Tensor:
    return F.pixel_shuffle(planes, 2)[..., : like.shape[-2], : like.shape[-1]]


def plain_samples(images: Tensor, side: int) -> Tensor:
    """Images without the pattern, to read the sensor's noise from.

    In a plane of half the size, fine texture looks like noise. The green pixels lie closer: they
    form a grid that is turned by 45°. So squares of that `side` are cut from it, if there is room.
    """
    span = 2 * side
    if min(images.shape[2:]) < 2 * span:
        return packed(images).unflatten(1, (-1, 4)).transpose(1, 2).flatten(0, 1)
    # The greens are the pair on a diagonal that is more alike.
    coarse = F.avg_pool2d(packed(images), _SIDE // 2).unflatten(1, (-1, 4))
    main, other = (float((coarse[:, :, k] - coarse[:, :, 3 - k]).abs().mean()) for k in (0, 1))
    top = side - 1 if main > other else side  # the column in which a square has its corner
    areas = (
        all_patches(images, span, _stride(images, _SAMPLES)).movedim(1, 3).flatten(0, 2).flatten(2)
    )
    steps = torch.arange(side, device="cpu")
    places = top + (span + 1) * steps[:, None] + (span - 1) * steps
    return areas[..., places.to(areas.device)]


def for_planes(model: NoiseModel) -> NoiseModel:
    """For the `packed` image, whose planes' noise is independent."""
    apart = torch.eye(4, dtype=torch.float64, device="cpu")
    return replace(
        model,
        brightness=model.brightness.repeat_interleave(4, 0),
        std=model.std.repeat_interleave(4, 0),
        spectrum=torch.kron(model.spectrum.contiguous(), apart[None]),
    )
