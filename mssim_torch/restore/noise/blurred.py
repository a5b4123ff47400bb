"""The noise that a deblurring must expect.

A denoiser loses little by assuming too little noise, and so an estimated model is lowered in doubt.
A deconvolution amplifies whatever noise it does not expect. So here doubt raises the level.
"""

import torch
from torch import Tensor

from mssim_torch.restore.channels import mixed, opponent_axes
from mssim_torch.restore.noise import blocks
from mssim_torch.restore.noise.model import NoiseModel
from mssim_torch.restore.noise.white import noise_level

# The least σ over the image's contrast. The first is about what rounding to 8 bits leaves. The
# second also allows for a blur that is not quite the one given.
_LEAST_STATED = 0.001
_LEAST_ESTIMATED = 0.004
_FINE = 3  # the first band in which the calm blocks of a blurred picture hold little but noise
_CALM_SHARE = 0.35


def expected_spectrum(image: Tensor, model: NoiseModel, contrast: float, is_stated: bool) -> Tensor:
    """Of `(C, H, W)` along its opponent axes, in the image's units and for every brightness.

    `is_stated` says that the model is the user's word, and no estimate.
    """
    variances = model.std.square()
    std = (variances.mean(1) + variances.amax(1)).div(2).sqrt()
    axes = opponent_axes(len(image))
    spectrum = axes @ (model.spectrum * std[:, None] * std) @ axes.T
    powers = spectrum.diagonal(0, 1, 2)
    least = _LEAST_STATED if is_stated else _LEAST_ESTIMATED
    powers.clamp_(min=(least * contrast) ** 2)
    if not is_stated:
        planes = mixed(axes, image)
        powers.clamp_(min=powers.new_tensor([noise_level(each[None]) ** 2 for each in planes]))
        if model.doubtful and min(image.shape[1:]) >= blocks.SIDE:
            powers.clamp_(min=_calm_powers(planes))
    return spectrum


def _calm_powers(planes: Tensor) -> Tensor:
    """`(bands, C)`. The scene fills the coarse bands, so they get the first fine one's power."""
    pixels = blocks.cut(planes[None]).double()
    powers = blocks.spectra(pixels).square() @ blocks.band_means().double()
    calm = powers.quantile(_CALM_SHARE, dim=0).T
    return torch.cat([calm[_FINE].expand(_FINE, -1), calm[_FINE:]])
