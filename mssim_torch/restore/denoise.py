"""Noise-aware MSSIM-TV denoising. `docs/maths.md` states the objective."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.options import Keywords
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.noise.model import GivenModel
from mssim_torch.restore.noise_aware import Tuning, posed
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import (
    TV_COARSENESS,
    Job,
    NoiseStd,
    by_slices_if_uneven,
    denoise_each,
    jobs_of,
    listed,
)
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.modes import unscripted

_TILES = {2: 1024, 3: 128}  # pixels a side, which bounds the memory
_MARGINS = {2: 40, 3: 16}  # by which tiles overlap, so that no seam shows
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
    noise_model: GivenModel = None,
    remove_outliers: bool = True,
    mosaic: bool | None = None,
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
        noise_std: of white noise, in the image's units: a number, one per image, one per channel,
            or `(N, C)`. A flat list that could be either is one per image.
        noise_model: from `estimate_noise_model`, or a `SensorNoise`. With neither, each image's
            own is estimated.
        remove_outliers: replace hot pixels and salt and pepper first, if the model has any.
        mosaic: whether it is a colour sensor's raw image, whose four planes are then denoised
            together. None looks for a pattern that repeats every 2×2 pixels.
        strength: multiplies the total variation; a number or one per image. 0 returns the image.
        iterations: each is three primal-dual steps. SSIM's gradient is renewed every third.
        data_range: as for `ssim`. With None, an image far from its dtype's range, such as floats in
            0-255, gets its own: its brightest level but for highlights, or a customary one near it.
        progress: called with the steps done and their total.
        backend: as for `ssim`.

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
        noise = job.whitening(opponent=False, coarse=TV_COARSENESS)
        weight = strengths[job.number] * (10 * job.share(noise.level)) ** 0.1
        weight *= max(noise.coarseness**-4, _CAUTION)
        solve = partial(_descend, weight, iterations, backend)
        # With shared edges the cleanest channel would shield the others' noise.
        planes = noise.planes(job.image).unsqueeze(1 if noise.unevenness > _MOST_UNEVEN else 0)
        planes = in_tiles(solve, planes, _TILES[dims], _MARGINS[dims], job.progress, dims=dims)
        return noise.image(planes.flatten(0, 1), job.image)

    method = partial(by_slices_if_uneven, denoise, _MOST_UNEVEN_AXIS)
    jobs = jobs_of(batch, noise_std, noise_model, remove_outliers, data_range, progress, mosaic)
    return denoise_each(batch, jobs, method, backend)


def _descend(
    strength: float, iterations: int, backend: str, z: Tensor, progress: Progress
) -> Tensor:
    """A few proximal gradient steps. With no H their size is known, so none needs a check."""
    options = Keywords(backend=backend)
    fidelity, solver = posed(z, None, z, Tuning(strength), options, fits_squares=False)
    u = solver.image
    for done in range(0, iterations, _ITERATIONS_PER_GRADIENT):
        _, gradient = fidelity.value_and_gradient(u)
        torch.addcmul(u, gradient, solver.compliance, value=-u[0].numel(), out=solver.target)
        count = min(_ITERATIONS_PER_GRADIENT, iterations - done)
        solver.run(count * _STEPS_PER_ITERATION)
        if progress:
            progress(done + count, iterations)
    return u


class TVDenoiser(nn.Module):
    """`denoise_tv` as a module.

    Args:
        noise_std, noise_model, remove_outliers, mosaic: the noise, as for `denoise_tv`.
        strength, data_range, iterations, backend: as for `denoise_tv`.
    """

    # For modules that were saved without them.
    backend = "auto"
    remove_outliers = True
    mosaic: bool | None = None
    noise_model: GivenModel = None
    __jit_ignored_attributes__ = ("noise_model", "mosaic")

    def __init__(
        self,
        *,
        noise_std: NoiseStd = None,
        noise_model: GivenModel = None,
        remove_outliers: bool = True,
        mosaic: bool | None = None,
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
        self.mosaic = mosaic
        self.backend = checks.backend(backend)

    @unscripted
    def forward(self, image: Tensor, noise_std: NoiseStd = None) -> Tensor:
        """The denoised `image`. A `noise_std` given here replaces the module's noise."""
        return denoise_tv(
            image,
            noise_std=self.noise_std if noise_std is None else noise_std,
            noise_model=self.noise_model if noise_std is None else None,
            remove_outliers=self.remove_outliers,
            mosaic=self.mosaic,
            strength=self.strength,
            data_range=self.data_range,
            iterations=self.iterations,
            backend=self.backend,
        )
