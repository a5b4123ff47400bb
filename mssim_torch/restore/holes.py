"""Smooth fills for the unknown pixels of `(N, C, H, W)` images."""

from functools import partial

import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.restore.linear import conjugate_gradients

_STEPS = 50  # of conjugate gradients
_STEPS_PER_LEVEL = 10


def fill_holes(images: Tensor, known: Tensor) -> Tensor:
    """Unknown pixels from the known ones around them, by a pyramid of weighted means."""
    return _fill(images.where(known, 0), known.to(images.dtype).expand_as(images))


def _fill(weighted: Tensor, weights: Tensor) -> Tensor:
    means = weighted / weights.clamp_min(1e-30)
    if weights.all() or max(weights.shape[2:]) == 1:
        return means
    coarse = _fill(block_mean(weighted, 2, means.dtype), block_mean(weights, 2, means.dtype))
    return means.where(weights > 0, F.interpolate(coarse, means.shape[2:], mode="bilinear"))


def biharmonic(filled: Tensor, holes: Tensor) -> Tensor:
    """Move the holes of `(C, H, W)` to the least squared Laplacian, which carries slopes on.

    Plain steps would need the square of a hole's width. So each also moves smooth bumps of every
    size that fits in a hole (the preconditioner of Bramble, Pasciak and Xu).
    """
    levels = bump_levels(holes)

    def bending(planes: Tensor) -> Tensor:
        return laplacian(laplacian(planes)).mul_(holes)

    steps = _STEPS + _STEPS_PER_LEVEL * (len(levels) - 1)
    return filled - conjugate_gradients(bending, bending(filled), steps, partial(_by_bumps, levels))


def bump_levels(holes: Tensor) -> list[Tensor]:
    """1 where a bump fits, for bumps that are 1 pixel wide, and then 4, 10, 22 and so on."""
    levels = [holes]
    while min(levels[-1].shape[1:]) > 2 and (fits := _gathered(1 - levels[-1]) == 0).any():
        levels.append(fits.to(holes.dtype))
    return levels


def laplacian(planes: Tensor) -> Tensor:
    padded = F.pad(planes, (1, 1, 1, 1), "replicate")
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]
    return around.add_(padded[:, 1:-1, :-2]).add_(padded[:, 1:-1, 2:]).sub_(planes, alpha=4)


def _by_bumps(levels: list[Tensor], forces: Tensor) -> Tensor:
    """How far each bump gives way, summed. One of twice the width bends four times as easily."""
    if len(levels) == 1:
        return forces
    coarse = _by_bumps(levels[1:], _gathered(forces).mul_(levels[1]))
    fine = F.interpolate(coarse[None], scale_factor=2, mode="bilinear")[0]
    return forces.add(fine[:, : forces.shape[1], : forces.shape[2]], alpha=4)


def _gathered(planes: Tensor) -> Tensor:
    """The adjoint of bilinear doubling, and of cutting that to an odd size."""
    planes = F.pad(planes, (0, planes.shape[2] % 2, 0, planes.shape[1] % 2))
    planes = F.pad(planes, (1, 1, 1, 1), "replicate")
    for _ in range(2):
        outer = planes[:, :-3:2] + planes[:, 3::2]
        planes = outer.add_(planes[:, 1:-2:2] + planes[:, 2:-1:2], alpha=3).div_(4).mT
    return planes
