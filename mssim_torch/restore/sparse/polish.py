"""The global step, which raises an estimate's SSIM: the paper's, and a fitted correction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mssim_torch.functional.options import Keywords
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.fitted import fitted
from mssim_torch.restore.solvers import Fidelity, Operator
from mssim_torch.runtime.shards import constant_like

# The global step, Eq. 6: the best compromise in SSIM between an estimate and the observation.

_C1 = 0.01**2
_C2 = 0.03**2


def compromise(
    estimate: Tensor,
    observed: Tensor,
    *,
    weight: float,
    operator: Operator | None = None,
    steps: int,
    backend: str,
) -> Tensor:
    """Ascend MSSIM(X, estimate) + weight · MSSIM(H(X), observed), for batched images in 0-1."""
    dims = estimate.dim() - 2
    options = Keywords(data_range=1, padding="replicate", spatial_dims=dims, backend=backend)
    near = Fidelity(estimate, None, options)
    faithful = Fidelity(observed, operator, options)
    curvature = _curvature(estimate, backend)
    step = estimate[0].numel() / (2 * (1 + weight) * curvature)
    x = estimate.clone()
    for _ in range(steps):
        x -= step * (near.value_and_gradient(x)[1] + weight * faithful.value_and_gradient(x)[1])
    return x


def _curvature(images: Tensor, backend: str) -> Tensor:
    """SSIM's at each pixel: that of its structure term, or in the dark of its luminance term."""
    # As in the SSIM pass, moments are taken about the value nearest zero.
    axes = tuple(range(2, images.dim()))
    centre = images.amin(axes, True).clamp_min_(0) + images.amax(axes, True).clamp_max_(0)
    centred = images - centre
    mean = smooth(centred, 1.5, backend)
    # What is only rounding must not count as variance, which would lengthen the step.
    square = smooth(centred.square_(), 1.5, backend).mul_(1 - 8 * torch.finfo(images.dtype).eps)
    variance = square.addcmul_(mean, mean, value=-1).clamp_min_(0)
    divisor = torch.minimum(2 * variance + _C2, 2 * mean.add_(centre).square_() + _C1)
    return smooth(1 / divisor, 1.5, backend)


# The default method's global step: a correction that was fitted to raise SSIM.
#
# An estimate with the least squared error is too smooth for SSIM, which also rewards matching the
# local contrast. So the estimate m and the residual r = noisy - m are each split into bands of
# frequency, and every band is added to m with a gain for each pixel:
#
#     m + Σ gain(p) · band(p)
#
# A small network sets the gains from the local power of those bands. `training/polish.py` fits it.

MARGIN = 24  # how far the step looks
_SPLITS = (0.7, 1.5, 3.0)  # the σ of the blurs between the bands
_BANDS = 7
_CUES = 14
_WIDTH = 16
_PIXELS_AT_ONCE = 2**15  # on a CPU, whose cache then holds the network's layers
_SHARES = (0.01, 0.3)  # σ over the range: about the span that was fitted on


class Ingredients(NamedTuple):
    bands: Tensor  # (_BANDS, C, H, W)
    cues: Tensor  # (_CUES, C, H, W)


class Gains(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            [nn.Linear(_CUES, _WIDTH), nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _BANDS)]
        )

    def forward(self, cues: Tensor) -> Tensor:
        """From `(_CUES, pixels)` to `(_BANDS, pixels)`, on the cues' device."""
        values = cues
        for depth, layer in enumerate(self.layers):
            assert isinstance(layer, nn.Linear)
            values = values.relu() if depth else values
            values = torch.addmm(layer.bias.to(cues)[:, None], layer.weight.to(cues), values)
        return 0.5 * values.tanh()  # bounded, for scenes unlike any that were fitted on


def polished(estimate: Tensor, noisy: Tensor, share: float, amount: float, backend: str) -> Tensor:
    """For `(C, H, W)` planes with noise of σ 1, whose first is brightness.

    Args:
        share: that σ over the image's range, which sets the weight of SSIM's constants.
        amount: how much of the correction to make.
    """
    parts = ingredients(estimate, noisy, share, backend)
    return estimate.add(correction(fitted(Gains, "polish"), parts), alpha=amount)


def correction(gains: Gains, parts: Ingredients) -> Tensor:
    bands = parts.bands.flatten(1)
    cues = parts.cues.flatten(1)
    size = _PIXELS_AT_ONCE if cues.is_cpu else cues.shape[1]
    pieces = zip(bands.split(size, 1), cues.split(size, 1), strict=True)
    sums = [(own_bands * gains(own_cues)).sum(0) for own_bands, own_cues in pieces]
    return torch.cat(sums).view(parts.bands.shape[1:])


def ingredients(estimate: Tensor, noisy: Tensor, share: float, backend: str) -> Ingredients:
    """The bands to add, and the cues for their gains."""
    residual = noisy - estimate
    pair = torch.stack([estimate, residual])
    blurs = torch.stack([pair, *[smooth(pair, sigma, backend) for sigma in _SPLITS]])
    own_bands, residual_bands = (blurs[:-1] - blurs[1:]).unbind(1)
    coarsest_residual = blurs[-1:, 1]

    detail = own_bands[0] + own_bands[1]
    near = smooth(torch.stack([detail, residual]).square_(), 1.5, backend)
    products = [own_bands.square(), residual_bands.square(), (detail * residual)[None]]
    *powers, agreement = smooth(torch.cat(products), 3.0, backend).split([3, 3, 1])
    own_power, residual_power = powers
    # Beside a strong edge the estimate's bands are far larger than any error, so they are limited.
    limit = (1 + own_power.sum(0)).rsqrt_()
    bands = torch.cat([2 * own_bands * limit, residual_bands, coarsest_residual])

    own_cues = _logarithm(torch.cat([near[:1], own_power]), typical=0.05)
    # The divisors are about the power that noise alone has in each.
    residual_cues = torch.cat([near[1:], residual_power]) / _noise_powers(near)
    constants = torch.zeros_like(near[:1]).repeat(3, 1, 1, 1)
    constants[0] = math.log(min(max(share, _SHARES[0]), _SHARES[1]) / 0.1)
    constants[1] = float(len(noisy) > 1)
    constants[2, 1:] = 1  # a colour difference
    cues = [
        own_cues,
        own_cues[::2, :1].expand(-1, len(noisy), -1, -1),  # those of the brightness
        residual_cues.sqrt_().sub_(1).mul_(3).clamp_(-3, 3),
        (8 * agreement * limit).clamp_(-3, 3),
        constants,
    ]
    return Ingredients(bands, torch.cat(cues))


def _logarithm(power: Tensor, typical: float) -> Tensor:
    return (power / typical + 0.02).log_().mul_(0.5).clamp_(max=4)


def _noise_powers(like: Tensor) -> Tensor:
    return constant_like((1.0, 0.5, 0.07, 0.012), like).view(-1, 1, 1, 1)
