"""The settings of `restore_tv` with which the command deblurs."""

import math

from torch import Tensor

from mssim_torch.restore.denoise import denoise_tv
from mssim_torch.restore.images import Progress
from mssim_torch.restore.noise.model import NoiseModel
from mssim_torch.restore.operators import Blur
from mssim_torch.restore.tiling import in_tiles
from mssim_torch.restore.tv import restore_tv

_TILE = 768  # pixels a side, which bounds the memory
# Chosen on three Set12 images and three with CC's noise.
_DENOISING = 0.7
_NOISE_LEFT = 0.4


def deblur_gaussian(
    image: Tensor,
    sigma: float,
    model: NoiseModel,
    strength: float = 1.0,
    progress: Progress = None,
) -> Tensor:
    """Deblur an image in 0-1. It is denoised first, or coarse noise would be sharpened."""
    image = denoise_tv(image, noise_model=model, strength=_DENOISING, data_range=1)
    # At least rounding, and the blur never being quite Gaussian.
    noise = max(_NOISE_LEFT * float(model.std.square().mean().sqrt()), 1 / 255)
    # A large C2 evens out SSIM's hold on flat areas and on edges.
    k2 = max(0.1, 6 * noise)
    alpha = strength * 1.5 * noise**1.5 / k2**2

    def solve(tile: Tensor, advance: Progress) -> Tensor:
        return restore_tv(
            tile,
            alpha=alpha,
            operator=Blur(sigma),
            k=(k2, k2),
            max_iterations=60,
            tolerance=1e-4,
            data_range=1,
            progress=advance,
        ).image

    return in_tiles(solve, image, _TILE, 16 + math.ceil(8 * sigma), progress)
