"""Noise-aware MSSIM-TV denoising. `docs/restoration.md` states the objective in full."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.ssim import ssim_value_and_grad
from mssim_torch.kernels.tv import TVSolver, differences
from mssim_torch.restore.images import Progress, smooth
from mssim_torch.restore.scaling import NoiseStd, denoise_each
from mssim_torch.restore.tiling import in_tiles

_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
# In units of the noise. They were chosen on scikit-image's photographs.
_C1, _C2 = 4.5, 9.0
_PILOT_WEIGHT, _PILOT_STEPS = 0.45, 15
_WEIGHT, _EDGE, _HUBER = 1.65, 0.055, 0.003
_STEPS_PER_GRADIENT = 4
_TILE, _MARGIN = 1024, 40


def denoise_tv(
    image: Tensor,
    *,
    noise_std: NoiseStd = None,
    strength: float = 1.0,
    data_range: DataRange = None,
    iterations: int = 12,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Remove white Gaussian noise by minimising 1 - MSSIM plus an edge-aware total variation.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. The result has its shape and dtype, and no graph.
        noise_std: in the image's units, a number or one per image. None estimates it.
        strength: multiplies the total variation. 0 returns the image.
        iterations: SSIM gradients, each followed by four primal-dual steps.
        progress: called with the steps done and their total.
        backend: "auto", "eager" or "numba".

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
        >>> bool(denoise_tv(noisy).std() < 0.02)
        True
    """
    strength = checks.number("strength", strength, zero=True)
    checks.integer("iterations", iterations)
    checks.backend(backend)

    def denoise(z: Tensor, noise: float, advance: Progress) -> Tensor:
        if strength == 0:
            return z
        solve = partial(_minimise, strength * (10 * noise) ** 0.1, iterations, backend)
        return in_tiles(solve, z, _TILE, _MARGIN, advance)

    return denoise_each(image, noise_std, data_range, denoise, progress)


def _minimise(
    strength: float, iterations: int, backend: str, z: Tensor, progress: Progress
) -> Tensor:
    """Proximal gradient steps, scaled at each pixel by the curvature of SSIM at a TV pilot."""
    one = z.new_ones(())
    solver_from = partial(TVSolver, offsets=_NEIGHBOURS, backend=backend)
    weight = one * _PILOT_WEIGHT * z.shape[1] ** 0.5
    pilot = solver_from(z, one, weight, rate=0.3).run(z, _PILOT_STEPS)
    # About this background, SSIM's luminance term holds the local mean as firmly as the detail.
    background = smooth(pilot, 3.0)
    mean = smooth(pilot - background, 1.5).square_()
    variance = smooth((pilot - background).square_().mean(1, True), 1.5) - mean.mean(1, True)
    hold = smooth(1 / (2 * variance.clamp_min_(0) + 1 + _C2), 1.5)
    compliance = 0.5 / torch.maximum(hold, 0.6 * smooth(1 / (2 * mean.amin(1, True) + _C1), 1.5))

    edges = smooth(differences(pilot, _NEIGHBOURS).square_().mean(1), 2.5).clamp_min_(0) / _EDGE
    edges[:, 2:] *= 4
    weights = (1 + edges).rsqrt_() * ((1 + edges.mean(1, True)) ** 0.25 * hold)
    weights *= _WEIGHT * strength * z.shape[1] ** 0.35
    solver = solver_from(pilot, compliance, weights, smoothing=_HUBER * z.shape[1], rate=0.125)

    u, detail, step = pilot, z - background, compliance * z.numel()
    for done in range(1, iterations + 1):
        _, ascent = ssim_value_and_grad(
            u - background,
            detail,
            data_range=1,
            k=(math.sqrt(_C1), math.sqrt(_C2)),
            padding="replicate",
            spatial_dims=2,
            backend=backend,
        )
        u = solver.run(torch.addcmul(u, ascent, step), _STEPS_PER_GRADIENT)
        if progress:
            progress(done, iterations)
    return u


class TVDenoiser(nn.Module):
    """`denoise_tv` as a module, with its options. A `noise_std` in a call replaces the module's."""

    backend = "auto"  # for modules that were saved without one

    def __init__(
        self,
        *,
        noise_std: NoiseStd = None,
        strength: float = 1.0,
        data_range: DataRange = None,
        iterations: int = 12,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.noise_std, self.data_range = noise_std, data_range
        self.strength = checks.number("strength", strength, zero=True)
        self.iterations = checks.integer("iterations", iterations)
        self.backend = checks.backend(backend)

    def forward(self, image: Tensor, noise_std: NoiseStd = None) -> Tensor:
        return denoise_tv(
            image,
            noise_std=self.noise_std if noise_std is None else noise_std,
            strength=self.strength,
            data_range=self.data_range,
            iterations=self.iterations,
            backend=self.backend,
        )
