"""Noise-aware MSSIM-TV denoising. `docs/restoration.md` states the objective in full."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.ssim import ssim_value_and_grad
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.kernels.tv import TVSolver
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.noise.model import NoiseModel
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import Job, NoiseStd, by_slices_if_uneven, denoise_each, listed
from mssim_torch.restore.solvers import NEIGHBOURS, edge_weights, over_channels
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.modes import unscripted


class _Settings(NamedTuple):
    """What differs between images and volumes."""

    pilot_weight: float
    weight: float
    edge: float  # the squared slope from which a weight begins to fall
    reach: float  # the σ of the blur over which slopes are averaged
    tile: int  # pixels a side, which bounds the memory
    margin: int  # by which tiles overlap, so that no seam shows


# In units of the noise. They were chosen on scikit-image's photographs, and those for volumes on
# the MNI152 template and on the anatomical scan that comes with nibabel.
_SETTINGS = {
    2: _Settings(pilot_weight=0.45, weight=1.65, edge=0.055, reach=2.5, tile=1024, margin=40),
    3: _Settings(pilot_weight=0.45, weight=0.85, edge=0.07, reach=1.2, tile=128, margin=16),
}
_C1 = 4.5
_C2 = 9.0
_PILOT_STEPS = 12
_HUBER = 0.003
_COARSENESS = 0.8  # the scale at which noise is felt, in halvings; chosen on camera pairs
_CAUTION = 0.7  # the weight's share for noise that is clearly coarse, and so like texture
_MOST_UNEVEN = 2.2  # where channels begin to do better alone
_MOST_UNEVEN_AXIS = 1.2  # where a volume's slices begin to do better alone
_STEPS_PER_ITERATION = 3  # of the primal-dual method
_ITERATIONS_PER_GRADIENT = 3  # SSIM's gradient changes too slowly for more of them to gain anything

Strength = float | Sequence[float] | Tensor


@on_cpu_for_numba
@full_precision
def denoise_tv(
    image: Tensor,
    *,
    noise_std: NoiseStd = None,
    noise_model: NoiseModel | None = None,
    remove_outliers: bool = True,
    strength: Strength = 1.0,
    data_range: DataRange = None,
    iterations: int = 12,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Remove noise by minimising 1 - MSSIM plus an edge-aware total variation.

    Args:
        image: `(H,W)`, `(C,H,W)`, `(N,C,H,W)`, or volumes `(N,C,D,H,W)`. The result has its shape
            and dtype, and no graph.
        noise_std: of white noise, in the image's units: a number, or one per image or channel.
        noise_model: from `estimate_noise_model`. With neither, each image's own is estimated.
        remove_outliers: replace hot pixels and salt and pepper first, if the model has any.
        strength: multiplies the total variation; a number or one per image. 0 returns the image.
        iterations: each is three primal-dual steps. SSIM's gradient is renewed every third.
        progress: called with the steps done and their total.
        backend: "auto", "eager", "numba", "triton" or "metal".

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
        >>> bool(denoise_tv(noisy).std() < 0.02)
        True
    """
    batch = as_batch("image", image, volumes=True)
    strengths = listed("strength", strength, batch, zero=True)
    checks.integer("iterations", iterations)
    checks.backend(backend)

    def denoise(job: Job) -> Tensor:
        if strengths[job.number] == 0:
            return job.image
        dims = job.image.dim() - 1
        settings = _SETTINGS[dims]
        noise = job.whitening(opponent=False, coarse=_COARSENESS)
        weight = strengths[job.number] * (10 * job.share(noise.level)) ** 0.1
        weight *= max(noise.coarseness**-4, _CAUTION)
        solve = partial(_minimise, weight, iterations, backend)
        # With shared edges the cleanest channel would shield the others' noise.
        planes = noise.planes(job.image).unsqueeze(1 if noise.unevenness > _MOST_UNEVEN else 0)
        planes = in_tiles(solve, planes, settings.tile, settings.margin, job.progress, dims=dims)
        return noise.image(planes.flatten(0, 1), job.image)

    method = partial(by_slices_if_uneven, denoise, _MOST_UNEVEN_AXIS)
    return denoise_each(
        batch, noise_std, noise_model, remove_outliers, data_range, method, progress
    )


def _minimise(
    strength: float, iterations: int, backend: str, z: Tensor, progress: Progress
) -> Tensor:
    """Proximal gradient steps, scaled at each pixel by the curvature of SSIM at a TV pilot."""
    channels = z.shape[1]
    dims = z.dim() - 2
    settings = _SETTINGS[dims]
    weight = settings.pilot_weight * channels**0.5
    solver = TVSolver(z, 1.0, weight, offsets=NEIGHBOURS[dims], rate=0.36, backend=backend)
    solver.target.copy_(z)
    u = solver.run(_PILOT_STEPS)
    # About this background, SSIM's luminance term holds the local mean as firmly as the detail.
    background = smooth(u, 3.0, backend)
    own_detail = u - background
    hold, compliance = _curvature(own_detail, backend)
    weights = edge_weights(u, settings.edge, settings.reach, backend)
    weights.mul_(hold).mul_(settings.weight / 2 * strength * channels**0.35)
    # In texture SSIM's pull is too weak to undo the pilot's smoothing in a few steps, so those
    # start from the noisy image there. The hold is 2 / (1 + C2) where the pilot is flat.
    torch.lerp(z, u, hold.mul_((1 + _C2) / 2), out=u)
    solver.restart(
        compliance, weights, smoothing=_HUBER * channels, rate=0.115, kept=min(1 / strength, 1)
    )

    detail = z - background
    for done in range(0, iterations, _ITERATIONS_PER_GRADIENT):
        _, ascent = ssim_value_and_grad(
            torch.sub(u, background, out=own_detail),
            detail,
            data_range=1,
            k=(math.sqrt(_C1), math.sqrt(_C2)),
            padding="replicate",
            spatial_dims=dims,
            backend=backend,
        )
        torch.addcmul(u, ascent, compliance, value=z.numel(), out=solver.target)
        count = min(_ITERATIONS_PER_GRADIENT, iterations - done)
        solver.run(count * _STEPS_PER_ITERATION)
        if progress:
            progress(done + count, iterations)
    return u


def _curvature(detail: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """Twice that of SSIM's structure term at each pixel, and the step that both terms allow."""
    power = over_channels(detail.square())
    moments = smooth(torch.cat([detail, power], 1), 1.5, backend)
    mean = moments[:, :-1].square_()
    variance = (moments[:, -1:] - over_channels(mean)).clamp_min_(0)
    terms = torch.cat([variance.add_((1 + _C2) / 2), (mean.amin(1, True) + _C1 / 2).div_(0.6)], 1)
    holds = smooth(terms.reciprocal_(), 1.5, backend)
    return holds[:, :1], holds.amax(1, True).reciprocal_()


class TVDenoiser(nn.Module):
    """`denoise_tv` as a module, with its options. A `noise_std` in a call replaces its noise."""

    # For modules that were saved without them.
    backend = "auto"
    remove_outliers = True
    noise_model: NoiseModel | None = None
    __jit_ignored_attributes__ = ("noise_model",)

    def __init__(
        self,
        *,
        noise_std: NoiseStd = None,
        noise_model: NoiseModel | None = None,
        remove_outliers: bool = True,
        strength: Strength = 1.0,
        data_range: DataRange = None,
        iterations: int = 12,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.noise_std = noise_std
        self.noise_model = noise_model
        self.data_range = data_range
        self.strength = checks.numbers_or_tensor("strength", strength, zero=True)
        self.iterations = checks.integer("iterations", iterations)
        checks.flag("remove_outliers", remove_outliers)
        self.remove_outliers = remove_outliers
        self.backend = checks.backend(backend)

    @unscripted
    def forward(self, image: Tensor, noise_std: NoiseStd = None) -> Tensor:
        return denoise_tv(
            image,
            noise_std=self.noise_std if noise_std is None else noise_std,
            noise_model=self.noise_model if noise_std is None else None,
            remove_outliers=self.remove_outliers,
            strength=self.strength,
            data_range=self.data_range,
            iterations=self.iterations,
            backend=self.backend,
        )
