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
from mssim_torch.restore.noise.model import patch_covariance, pixel_covariance
from mssim_torch.restore.patches import extended, in_tiles


class Pass(NamedTuple):
    noise_left: float  # the share of what the pilot took out that the pass is given back
    side: int
    stride: int
    group_size: int
    reach: int = 23  # how far a match may lie


class _Layout(NamedTuple):
    """What differs between images and volumes."""

    together: int  # planes whose patches are filtered as one
    smallest_side: int  # smaller planes are extended to it
    tile: int  # pixels a side, which bounds the memory
    margin: int  # by which tiles overlap: more than a match can lie away


LAYOUTS = {2: _Layout(3, 16, 1024, 24), 3: _Layout(1, 8, 128, 8)}  # by the spatial axes
# Chosen on scikit-image's photographs and LIVE's references.
_GREY = Pass(1, 8, 6, 48), Pass(0.8, 8, 6, 48), Pass(0.6, 8, 5, 56), Pass(0.4, 6, 5, 56)
_COLOUR = Pass(1, 5, 5, 48), Pass(0.7, 5, 5, 48), Pass(0.4, 5, 4, 48)
# Chosen on the MNI152 template and on the anatomical scan that comes with nibabel.
_VOLUME = Pass(1, 4, 4, 96, 5), Pass(0.7, 4, 3, 96, 5), Pass(0.4, 3, 3, 64, 5)
_PILOT_SHARE = 0.7
NOISE_IN_GUIDE = 0.3
_BLEND = 0.7  # the σ of the blur under which a coarser scale's estimate replaces the pilot
_SCALES = 3  # full, half and quarter size


class Refiner(NamedTuple):
    code: Callable[[Tensor], Tensor]  # the sparse estimate of planes with noise of σ 1
    spectrum: Tensor
    backend: str

    def estimate(self, noisy: Tensor, progress: Progress, scale: int = 0) -> Tensor:
        """Denoise `(C, H, W)` or `(C, D, H, W)` planes: the image after `scale` halvings."""
        dims = noisy.dim() - 1
        layout = LAYOUTS[dims]
        # The pursuit takes noise for white, at the next scale's level.
        levels = pixel_covariance(self.spectrum, scale + 1).diagonal().sqrt()
        unit = levels.to(noisy.dtype).to(noisy.device).view(-1, *[1] * dims)
        pilot = self.code(noisy / unit).mul_(unit)
        if scale + 1 < _SCALES and min(noisy.shape[1:]) >= 2 * layout.smallest_side:
            pilot += self._missed_by(pilot, noisy, scale)
        firsts = range(0, len(noisy), layout.together)
        for index, first in enumerate(firsts):
            planes = slice(first, first + layout.together)
            advance = part_of(progress, index, len(firsts))
            solve = partial(self._passes, self.spectrum[:, planes, planes], scale)
            pair = torch.stack([noisy[planes], pilot[planes]])
            pilot[planes] = in_tiles(solve, pair, layout.tile, layout.margin, advance, dims=dims)[0]
        return pilot

    def _missed_by(self, pilot: Tensor, noisy: Tensor, scale: int) -> Tensor:
        """The coarse content that an estimate at half the size has, and the pilot lacks."""
        dims = noisy.dim() - 1
        gain = 2 ** (dims / 2)  # which brings the noise of a block's mean back to σ 1
        coarse = self.estimate(_halved(noisy).mul_(gain), None, scale + 1).div_(gain)
        missed = smooth(coarse.sub_(_halved(pilot))[None], _BLEND, self.backend)
        missed = F.interpolate(missed, scale_factor=2, mode="bicubic" if dims == 2 else "trilinear")
        return _cut_like(missed[0], noisy)

    def _passes(self, spectrum: Tensor, scale: int, pair: Tensor, progress: Progress) -> Tensor:
        """Each pass takes the last result as its pilot, and sees less of the noise."""
        noisy, estimate = pair
        dims = noisy.dim() - 1
        at_full_size = _VOLUME if dims == 3 else _GREY if len(noisy) == 1 else _COLOUR
        passes = at_full_size[:1] if scale else at_full_size
        left = 1.0
        for done, each in enumerate(passes, 1):
            noisy = estimate.lerp(noisy, each.noise_left / left)
            left = each.noise_left
            noise = patch_covariance(spectrum, each.side, scale, dims) * left**2
            corners = matched(estimate.lerp(noisy, NOISE_IN_GUIDE), each, self.backend)
            estimate = filtered(noisy, estimate, corners, noise, each, self.backend)
            if progress:
                progress(done, len(passes))
        return estimate[None]


def matched(guide: Tensor, how: Pass, backend: str) -> Tensor:
    """The groups of similar patches in `guide`, for `filtered`."""
    return match(
        _fitted(guide, how),
        side=how.side,
        stride=how.stride,
        reach=how.reach,
        count=how.group_size,
        backend=backend,
    )


def filtered(
    noisy: Tensor, pilot: Tensor, corners: Tensor, noise: Tensor, how: Pass, backend: str
) -> Tensor:
    """The mean of the groups' Wiener estimates. `noise` is the covariance within a patch."""
    noise = noise.to(noisy.dtype).to(noisy.device)
    result = groups.filter_groups(
        _fitted(noisy, how),
        _fitted(pilot, how),
        corners,
        noise,
        stride=how.stride,
        reach=how.reach,
        pilot_share=_PILOT_SHARE,
        backend=backend,
    )
    return _cut_like(result, noisy)


def _halved(planes: Tensor) -> Tensor:
    return block_mean(planes[None], 2, planes.dtype)[0]


def _cut_like(planes: Tensor, like: Tensor) -> Tensor:
    return planes[tuple(map(slice, like.shape))]


def _fitted(planes: Tensor, how: Pass) -> Tensor:
    """Mirrored until groups can be filled, and the grid of patches ends at the edges."""
    smallest = LAYOUTS[planes.dim() - 1].smallest_side
    sizes = [max(length, smallest) for length in planes.shape[1:]]
    return extended(planes, [size + (how.side - size) % how.stride for size in sizes])
