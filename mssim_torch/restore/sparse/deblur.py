"""Deblurring with the sparse denoiser as the prior."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.restore.channels import mixed, opponent_axes
from mssim_torch.restore.convolution import BlurLike, Convolution, kernel_of
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.noise.estimate import expected_spectrum
from mssim_torch.restore.noise.model import NoiseModel, pixel_covariance, powers_at
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import Job, NoiseStd, jobs_of
from mssim_torch.restore.sparse.rounds import Schedule, alternate
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.host import on_cpu_if_need_be

# Chosen on crops of LIVE's references and of scikit-image's `camera`.
_ROUNDS = 14
_FIRST_LEVEL = 0.2  # of the image's contrast
_LAST_LEVEL = 1.2  # times the noise's σ
_DAMPING = 0.13
_DAMPING_OF_A_LEAK = 0.16
_HIGHLIGHT = 3.0  # a tile has one if it spans this many times the contrast
_TILE = 768  # pixels a side, which bounds the memory
_MARGIN = 24  # by which tiles overlap, beyond the kernel's size


class _Problem(NamedTuple):
    kernel: Tensor  # with a sum of 1
    spectrum: Tensor  # of the noise along the opponent axes, in the image's units
    schedule: Schedule
    seed: int
    backend: str


@on_cpu_if_need_be
@full_precision
def deblur_sparse(
    image: Tensor,
    blur: BlurLike,
    *,
    noise_std: NoiseStd = None,
    noise_model: NoiseModel | None = None,
    remove_outliers: bool = True,
    data_range: DataRange = None,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Undo a known blur, by turns of deconvolution and sparse denoising.

    Args:
        image: `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. The result has its shape and dtype, and no graph.
        blur: a Gaussian's σ in pixels, a `Blur`, or a 2-D kernel that the scene was *convolved*
            with, so that it is the picture of one bright point. Its centre is at `side // 2`.
        noise_std: of white noise, in the image's units: a number, or one per image or channel.
        noise_model: from `estimate_noise_model`. With neither, each image's own is estimated.
            A model is raised where the image plainly holds more noise.
        remove_outliers: replace hot pixels and salt and pepper first, if the model has any.
        seed: draws the patches that the dictionary is learned from.
        progress: called with the steps done and their total.
        backend: "auto", "eager", "numba", "triton" or "metal".

    Example:
        >>> from mssim_torch.restore import Blur
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 16:] = 1
        >>> bool((deblur_sparse(Blur(1.5)(sharp), 1.5) - sharp).abs().mean() < 0.02)
        True
    """
    checks.integer("seed", seed, 0)
    checks.backend(backend)
    batch = as_batch("image", image)
    kernel = kernel_of("blur", blur, batch.pixels.shape[2:])
    gain = float(kernel.sum())
    if abs(gain - 1) > 0.01:
        warn_the_caller(
            f"blur sums to {gain:g}, so the result is divided by that. If the blur keeps the "
            "brightness, divide the kernel by its sum."
        )

    def deblur(job: Job) -> Tensor:
        contrast = job.contrast()
        spectrum = expected_spectrum(job.image, job.model, contrast, noise_std is not None)
        last = _LAST_LEVEL * float(pixel_covariance(spectrum).diagonal().mean().sqrt())
        first = max(_FIRST_LEVEL * contrast, 2 * last)
        schedule = Schedule(first, last, _ROUNDS, contrast, is_coded=True)
        solve = partial(_solve, _Problem(kernel / gain, spectrum, schedule, seed, backend))
        margin = _MARGIN + max(kernel.shape)
        return in_tiles(solve, job.image, _TILE, margin, job.progress) / gain

    jobs = jobs_of(batch, noise_std, noise_model, remove_outliers, data_range, progress)
    return batch.stacked([deblur(job) for job in jobs])


def _solve(problem: _Problem, tile: Tensor, progress: Progress) -> Tensor:
    blur = Convolution(problem.kernel, tile)
    axes = opponent_axes(len(tile))
    schedule = problem.schedule
    last = schedule.last
    low, high = checks.bounds(tile)
    has_highlight = high - low > _HIGHLIGHT * schedule.contrast
    # Where values are amounts of light, keeping them from going negative damps its ringing too.
    is_floored = has_highlight and low > -schedule.contrast / 10
    if has_highlight:
        # Ringing is removed only at levels above its own, and a highlight's is far above the rest.
        schedule = schedule.starting_at(_FIRST_LEVEL * (high - low) * _HIGHLIGHT)
    # The FFT's rounding grows with the values, so what they all have in common is left out.
    offset = tile.mean((1, 2), keepdim=True)
    tile = tile - offset
    observed = mixed(axes, tile)
    noise = powers_at(problem.spectrum / last**2, *blur.frequencies())
    noise = noise.to(tile.dtype).to(tile.device)

    def agree(z: Tensor, level: float) -> Tensor:
        damping = _damping(blur.power, noise * (last / level) ** 2)
        x = mixed(axes.T, blur.fitted(observed, mixed(axes, z), damping))
        return x.maximum(-offset) if is_floored else x

    start = blur.canvas(tile)
    scene = alternate(start, agree, schedule, problem.seed, problem.backend, progress)
    return blur.cropped(scene) + offset


def _damping(power: Tensor, noise: Tensor) -> Tensor:
    """For the blur's `power`, and the noise's over the square of the level.

    A deconvolution lets most noise through where the power equals the damping. Motion blur has
    many such frequencies and a Gaussian few. If more leaks than the denoiser expects, it is taken
    for detail and grows from round to round. So a blur that leaks more is damped more.
    """
    usual = 0.2 * noise
    leak = (4 * usual * power / (power + usual).square_()).mean((1, 2), keepdim=True)  # 0 to 1
    return noise * (_DAMPING + _DAMPING_OF_A_LEAK * leak)
