"""Two corrections after denoising a dark picture from a microscope or a telescope."""

import math

import torch
from torch import Tensor

from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.noise.model import RISING, NoiseModel, variances_at

_SAMPLED_PIXELS = 2**12
_DARK = 0.3  # the median of a dark picture, as a share of its span
_DEEPEST_PIT = 4.0  # in units of the noise
_SPECKLE = 0.15  # the least σ that counts as speckle, as a share of the typical light
_FEW_PHOTONS = 1.5  # in a typical pixel
# The σ of three blurs: for the background, for a spot, and for the light that is left over.
_WIDE = 10.0
_NEAR = 3.0
_FINE = 2.0
_STEPS = 2  # with the last


def mended_if_dark(result: Tensor, noisy: Tensor, model: NoiseModel, backend: str) -> Tensor:
    """For the denoised `(C, H, W)` or `(C, D, H, W)` image."""
    step = result[0].numel() // _SAMPLED_PIXELS | 1
    sample = result.flatten(1)[:, ::step].cpu().double()
    low, typical, high = sample.quantile(sample.new_tensor([0, 0.5, 1]), 1, True)
    variance = torch.from_numpy(variances_at(typical.numpy(), model))
    std = float(variance.mean().sqrt())
    # Two counts of the photons must be small: the light over what one adds to the variance, which
    # rules out even noise, and the square of the light over the variance, which rules out speckle.
    light = (typical - model.brightness[:, :1]).clamp_min(0)
    brightest = model.brightness[:, -1:] - model.brightness[:, :1]
    rise = (model.std[:, -1:].square() - model.std[:, :1].square()) / brightest.clamp_min(1e-30)
    are_few = (light < _FEW_PHOTONS * rise) & (light.square() < _FEW_PHOTONS * variance)
    is_dark = (typical - low < _DARK * (high - low)).all()
    # Speckle too leaves pits, which are single dark pixels. Under fainter noise, those of a bright
    # picture are its own texture.
    is_rising = (model.std[:, -1] > RISING * model.std[:, 0]).all()
    if is_dark or (is_rising and std > _SPECKLE * light.mean()):
        result = _without_pits(result, std)
    if is_dark and are_few.all():
        black = float(model.brightness[:, 0].mean())
        result = _with_all_light(result - black, noisy - black, std, backend).add_(black)
    return result


def _without_pits(image: Tensor, std: float) -> Tensor:
    """Lift single dark pixels to the least of their eight neighbours. Bright ones may be stars."""
    beside = torch.minimum(image[..., :-2], image[..., 2:])
    rows = beside.minimum(image[..., 1:-1])
    lowest = torch.minimum(rows[..., :-2, :], rows[..., 2:, :]).minimum(beside[..., 1:-1, :])
    depth = lowest.sub_(image[..., 1:-1, 1:-1]).relu_()
    result = image.clone()
    result[..., 1:-1, 1:-1] += depth.mul_(depth < _DEEPEST_PIT * std)
    return result


def _with_all_light(result: Tensor, noisy: Tensor, std: float, backend: str) -> Tensor:
    """Where photons are few, smoothing flattens spots, and the way back from even noise is biased.

    So each spot is scaled until it holds as many photons as were counted there, as far as their
    number is telling. What is then still missing or too much is shared out nearby.
    """

    def blurred(image: Tensor, sigma: float) -> Tensor:
        return smooth(image[None], sigma, backend)[0]

    spots = (result - blurred(result, _WIDE)).relu_()
    shares = spots / (spots + 0.3 * std)  # how surely a pixel belongs to one
    pixels = (2 * math.sqrt(math.pi) * _NEAR) ** (result.dim() - 1)  # that the blur averages
    chance = blurred(shares.square(), _NEAR).div_(pixels).sqrt_().mul_(1.5 * std)
    lack = blurred(shares * (noisy - result), _NEAR)
    gains = lack / (blurred(shares * spots, _NEAR) + chance).clamp_min_(1e-30)
    result = result.addcmul(spots, gains)
    # These are Richardson and Lucy's steps, which keep the sum.
    for _ in range(_STEPS):
        light = result.clamp_min(0.01 * std)
        lack = blurred(noisy - result, _FINE) / blurred(light, _FINE)
        result = result.addcmul_(light, blurred(lack, _FINE))
    return result
