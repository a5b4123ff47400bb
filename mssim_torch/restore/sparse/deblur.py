"""Deblurring with the sparse denoiser as the prior."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.restore.blur_kernel import BlurLike, kernel_of
from mssim_torch.restore.canvas import Canvas
from mssim_torch.restore.channels import mixed, opponent_axes
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.light import Light, finished, first_scene, light_of
from mssim_torch.restore.noise.model import GivenModel, pixel_covariance, powers_at
from mssim_torch.restore.patches import in_tiles
from mssim_torch.restore.scaling import Job, NoiseStd, jobs_of
from mssim_torch.restore.sparse.rounds import Schedule, alternate
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.host import on_cpu_if_need_be
from mssim_torch.runtime.tensors import spread

# Chosen on crops of LIVE's references and of scikit-image's `camera`.
_ROUNDS = 14
_FIRST_LEVEL = 0.2  # of the image's contrast
_LAST_LEVEL = 1.2  # times the noise's σ
_CODED_LEVEL = 0.85
_DAMPING = 0.13
_DAMPING_OF_A_LEAK = 0.16
_FIRST_LEVEL_OF_LIGHT = 0.6  # of its peak: ringing is removed only at levels above its own
_TILES = {2: 768, 3: 128}  # pixels a side, which bounds the memory
_RIDGE = 12.0
_PULL = 0.45  # at the last level; the root of the damping converges quickest
_STEPS = 10  # of the method of multipliers, in each round
_STEPS_OF_LIGHT = 16
_MARGIN = 24  # by which tiles overlap, beyond the kernel's size


class _Problem(NamedTuple):
    kernel: Tensor  # with a sum of 1
    spectrum: Tensor  # of the noise along the opponent axes, in the image's units
    schedule: Schedule
    light: Light | None
    seed: int
    backend: str


@on_cpu_if_need_be
@full_precision
def deblur_sparse(
    image: Tensor,
    blur: BlurLike,
    *,
    noise_std: NoiseStd = None,
    noise_model: GivenModel = None,
    remove_outliers: bool = True,
    data_range: DataRange = None,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """Undo a known blur, by turns of deconvolution and sparse denoising.

    Args:
        image: `(H,W)`, `(C,H,W)`, `(N,C,H,W)`, or volumes `(N,C,D,H,W)`. The result has its shape
            and dtype, and no graph.
        blur: a Gaussian's σ in pixels, a tuple with one for each axis, a `Blur`, or a kernel that
            the scene was *convolved* with: the picture of one bright point, at `side // 2`.
        noise_std, noise_model, remove_outliers: as for `denoise_tv`. An estimate is raised where
            the image plainly holds more noise.
        seed: draws the patches that the dictionary is learned from.
        data_range, progress, backend: as for `denoise_tv`.

    Example:
        >>> from mssim_torch.restore import Blur
        >>> sharp = torch.zeros(1, 1, 32, 32)
        >>> sharp[..., 16:] = 1
        >>> bool((deblur_sparse(Blur(1.5)(sharp), 1.5) - sharp).abs().mean() < 0.02)
        True
    """
    checks.integer("seed", seed, 0)
    checks.backend(backend)
    batch = as_batch("image", image, volumes=True)
    kernel = kernel_of("blur", blur, batch.pixels.shape[2:])
    gain = float(kernel.sum())
    if abs(gain - 1) > 0.01:
        warn_the_caller(
            f"blur sums to {gain:g}, so the result is divided by that. If the blur keeps the "
            "brightness, divide the kernel by its sum."
        )

    def deblur(job: Job) -> Tensor:
        contrast = job.contrast()
        spectrum = job.expected_spectrum()
        std = float(pixel_covariance(spectrum).diagonal().mean().sqrt())
        last = _LAST_LEVEL * std
        first = max(_FIRST_LEVEL * contrast, 2 * last)
        schedule = Schedule(first, last, _ROUNDS, contrast, _CODED_LEVEL)
        light = light_of(job, kernel, std)
        if light:
            schedule = schedule.starting_at(_FIRST_LEVEL_OF_LIGHT * float(job.image.max()))
        solve = partial(_solve, _Problem(kernel / gain, spectrum, schedule, light, seed, backend))
        dims = kernel.dim()
        margin = _MARGIN + max(kernel.shape)
        scene = in_tiles(solve, job.image, _TILES[dims], margin, job.progress, dims=dims)
        return finished(scene / gain, job.image, light, gain)

    jobs = jobs_of(batch, noise_std, noise_model, remove_outliers, data_range, progress)
    return batch.stacked([deblur(job) for job in jobs])


def _solve(problem: _Problem, tile: Tensor, progress: Progress) -> Tensor:
    canvas = Canvas(problem.kernel, tile)
    schedule = problem.schedule
    start = canvas.around(tile)
    is_clipped = None
    ridge = 0.0
    if problem.light:
        is_clipped = tile >= problem.light.least_clipped
        start = first_scene(canvas, tile, is_clipped)
        # Without it the denoiser, which keeps peaks and drops their skirts, would shrink a bead.
        ridge = _RIDGE * (schedule.last / max(float(start.max()), schedule.contrast)) ** 2
    # The FFT's rounding grows with the values, so what they all have in common is left out.
    offset = spread(tile.flatten(1).mean(1), tile)
    start = start - offset
    fit = _Fit(canvas, tile - offset, start, is_clipped, -offset)
    power = canvas.gains.abs().square_()
    noise = powers_at(problem.spectrum / schedule.last**2, *canvas.frequencies())
    noise = noise.to(tile.dtype).to(tile.device)
    noise = noise if tile.dim() == 3 else noise[:, None]  # slices' noise is independent

    def agree(z: Tensor, level: float) -> Tensor:
        share = schedule.last / level
        damping = _damping(power, noise * share**2)
        return fit(z, damping, ridge, _PULL * share)

    scene = alternate(start, agree, schedule, problem.seed, problem.backend, progress)
    return canvas.cropped(scene) + offset


class _Fit:
    """The canvas x that explains the image and stays near z, by the method of multipliers (ADMM).

        ‖H x - observed‖² + damping · ‖x - z‖² + ridge · ‖x‖², with a damping for each frequency

    If all of H x were observed, one division of spectra would solve it. But its rim is not, a
    clipped pixel is only a bound, and light is no less than `black`. So H x and x each have a
    *copy* that keeps those rules pixel by pixel, and x is drawn to the copies. What still parts
    them adds up in a *debt*, which is kept from round to round.
    """

    def __init__(
        self,
        canvas: Canvas,
        observed: Tensor,
        start: Tensor,
        is_clipped: Tensor | None,
        black: Tensor,
    ) -> None:
        """Without `is_clipped` the scene is not taken for light."""
        self._canvas = canvas
        self._observed = observed
        self._is_clipped = is_clipped
        self._black = black
        self._axes = opponent_axes(len(observed))
        self._x = canvas.spectrum(start)
        self._debt_of_image = torch.zeros_like(observed)
        self._debt_of_scene = torch.zeros_like(start)

    def __call__(self, z: Tensor, damping: Tensor, ridge: float, pull: float) -> Tensor:
        """`pull` is how firmly H x is drawn to its copy, against the observation's hold on that."""
        canvas = self._canvas
        is_light = self._is_clipped is not None
        pull_of_scene = pull**2 + 0.01 * pull if is_light else 0.0
        back = pull * canvas.gains.conj_physical()
        inverse = 1 / (damping + ridge + pull_of_scene + pull * canvas.gains.abs().square_())
        from_z = damping * canvas.spectrum(mixed(self._axes, z))
        for _ in range(_STEPS_OF_LIGHT if is_light else _STEPS):
            blurred = canvas.grid(self._x * canvas.gains)
            self._draw_to_image(canvas.image_in(blurred), pull)
            drawn = back * canvas.spectrum(blurred)
            if is_light:
                scene = canvas.grid(self._x)
                self._draw_to_light(canvas.canvas_in(scene), pull_of_scene)
                drawn.add_(canvas.spectrum(scene), alpha=pull_of_scene)
            self._x = _turned(self._axes.T, _turned(self._axes, drawn).add_(from_z).mul_(inverse))
        return canvas.canvas_in(canvas.grid(self._x))

    def _draw_to_image(self, blurred: Tensor, pull: float) -> None:
        """Replace H x by what it is drawn to: its copy, less the debt."""
        blurred.add_(self._debt_of_image, alpha=1 / pull)
        excess = (blurred - self._observed).div_(1 + pull)
        if self._is_clipped is not None:
            excess = excess.where(~self._is_clipped, excess.clamp_max(0))
        blurred.sub_(excess, alpha=2)
        self._debt_of_image = excess.mul_(pull)

    def _draw_to_light(self, scene: Tensor, pull: float) -> None:
        """The same for x."""
        scene.add_(self._debt_of_scene, alpha=1 / pull)
        excess = (scene - self._black).clamp_max_(0)
        scene.sub_(excess, alpha=2)
        self._debt_of_scene = excess.mul_(pull)


def _turned(axes: Tensor, spectrum: Tensor) -> Tensor:
    return (
        torch.view_as_complex(mixed(axes, torch.view_as_real(spectrum)))
        if len(axes) > 1
        else spectrum
    )


def _damping(power: Tensor, noise: Tensor) -> Tensor:
    """For the blur's `power`, and the noise's over the square of the level.

    A deconvolution lets most noise through where the power equals the damping. Motion blur has
    many such frequencies and a Gaussian few. If more leaks than the denoiser expects, it is taken
    for detail and grows from round to round. So a blur that leaks more is damped more.
    """
    usual = 0.2 * noise
    leak = (4 * usual * power / (power + usual).square_()).flatten(1).mean(1)  # 0 to 1
    return noise * (_DAMPING + _DAMPING_OF_A_LEAK * spread(leak, noise))
