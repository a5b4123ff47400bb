"""The default method: a sparse pilot at three scales, refined on groups of similar patches."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels import groups
from mssim_torch.kernels.matching import match
from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.images import Progress, part_of
from mssim_torch.restore.noise.spectrum import patch_covariance, pixel_covariance
from mssim_torch.restore.patches import extended
from mssim_torch.restore.tiling import in_tiles


class Pass(NamedTuple):
    noise_left: float  # the share of what the pilot took out that the pass is given back
    side: int
    stride: int
    group_size: int


# Chosen on scikit-image's photographs and LIVE's references.
_GREY = Pass(1, 8, 6, 48), Pass(0.8, 8, 6, 48), Pass(0.6, 8, 5, 56), Pass(0.4, 6, 5, 56)
_COLOUR = Pass(1, 5, 5, 48), Pass(0.7, 5, 5, 48), Pass(0.4, 5, 4, 48)
_REACH = 23
_PILOT_SHARE = 0.7
_NOISE_IN_GUIDE = 0.3
_BLEND = 0.7  # the σ of the blur under which a coarser scale's estimate replaces the pilot
_SCALES = 3  # full, half and quarter size
_SMALLEST_SIDE = 16  # smaller planes are extended to it
_TILE = 1024  # pixels a side, which bounds the memory
_MARGIN = 24  # by which tiles overlap: more than a match can lie away


class Refiner(NamedTuple):
    code: Callable[[Tensor], Tensor]  # the sparse estimate of planes with noise of σ 1
    spectrum: Tensor
    backend: str

    def estimate(self, noisy: Tensor, progress: Progress, scale: int = 0) -> Tensor:
        """Denoise `(C, H, W)` planes, which are the image after `scale` halvings."""
        # The pursuit takes noise for white, at the next scale's level.
        levels = pixel_covariance(self.spectrum, scale + 1).diagonal().sqrt()
        unit = levels.to(noisy.dtype).to(noisy.device)[:, None, None]
        pilot = self.code(noisy / unit).mul_(unit)
        if scale + 1 < _SCALES and min(noisy.shape[1:]) >= 2 * _SMALLEST_SIDE:
            coarse = self.estimate(_halved(noisy).mul_(2), None, scale + 1).div_(2)
            missed = smooth(coarse.sub_(_halved(pilot))[None], _BLEND, self.backend)
            missed = F.interpolate(missed, scale_factor=2, mode="bicubic")[0]
            pilot += missed[:, : noisy.shape[1], : noisy.shape[2]]
        for first in range(0, len(noisy), 3):
            planes = slice(first, first + 3)
            advance = part_of(progress, first // 3, -(-len(noisy) // 3))
            solve = partial(self._passes, self.spectrum[:, planes, planes], scale)
            pair = torch.stack([noisy[planes], pilot[planes]])
            pilot[planes] = in_tiles(solve, pair, _TILE, _MARGIN, advance)[0]
        return pilot

    def _passes(self, spectrum: Tensor, scale: int, pair: Tensor, progress: Progress) -> Tensor:
        """Each pass takes the last result as its pilot, and sees less of the noise."""
        noisy, estimate = pair
        passes = (_GREY if len(noisy) == 1 else _COLOUR)[: 1 if scale else None]
        left = 1.0
        for done, each in enumerate(passes, 1):
            noisy = estimate.lerp(noisy, each.noise_left / left)
            left = each.noise_left
            noise = patch_covariance(spectrum, each.side, scale) * left**2
            estimate = self._filter(noisy, estimate, noise.to(noisy.dtype).to(noisy.device), each)
            if progress:
                progress(done, len(passes))
        return estimate[None]

    def _filter(self, noisy: Tensor, pilot: Tensor, noise: Tensor, how: Pass) -> Tensor:
        height, width = noisy.shape[1:]
        noisy = _fitted(noisy, how)
        pilot = _fitted(pilot, how)
        corners = match(
            pilot.lerp(noisy, _NOISE_IN_GUIDE),
            side=how.side,
            stride=how.stride,
            reach=_REACH,
            count=how.group_size,
            backend=self.backend,
        )
        plan = groups.Plan(how.stride, _REACH, _PILOT_SHARE, self.backend)
        return groups.filter_groups(noisy, pilot, corners, noise, plan)[:, :height, :width]


def _halved(planes: Tensor) -> Tensor:
    return block_mean(planes[None], 2, planes.dtype)[0]


def _fitted(planes: Tensor, how: Pass) -> Tensor:
    """Mirrored until groups can be filled, and the grid of patches ends at the edges."""
    sizes = [max(length, _SMALLEST_SIDE) for length in planes.shape[1:]]
    return extended(planes, [size + (how.side - size) % how.stride for size in sizes])
