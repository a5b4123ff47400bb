"""Total variation restoration with an SSIM fidelity (Molina Orihuela and Ebrahimi, Eq. 2)."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.options import Keywords, Options, Sigma, WindowSize, plan_for
from mssim_torch.restore.images import Progress, as_batch, full_precision, with_holes
from mssim_torch.restore.noise.estimate import expected_spectrum
from mssim_torch.restore.noise.model import NoiseModel, felt_covariance
from mssim_torch.restore.noise_aware import Budget, restored_for_noise
from mssim_torch.restore.operators import Blur, fill_holes
from mssim_torch.restore.scaling import jobs_of
from mssim_torch.restore.solvers import (
    Degradation,
    Fidelity,
    Operator,
    Penalty,
    curvature_flow,
    follow,
    proximal_gradient,
)
from mssim_torch.runtime.host import on_cpu_for_numba

_WANGS_K = (0.01, 0.03)


@dataclass(frozen=True)
class Restoration:
    """What `restore_tv` returns. N is 1 for a single image."""

    image: Tensor
    energy: Tensor  # (iterations + 1, N), from the start; constant once an image has stopped
    converged: Tensor  # (N,), boolean


@on_cpu_for_numba
@full_precision
def restore_tv(
    observed: Tensor,
    *,
    alpha: float | Sequence[float] | Tensor | None = None,
    noise_std: float | Sequence[float] | Tensor | None = None,
    operator: Operator | None = None,
    mask: Tensor | None = None,
    initial: Tensor | None = None,
    fidelity: str = "ssim",
    method: str = "proximal",
    max_iterations: int = 300,
    tolerance: float = 1e-5,
    time_step: float = 0.1,
    data_range: DataRange = None,
    window_size: WindowSize = 11,
    sigma: Sigma = 1.5,
    k: Sequence[float] = _WANGS_K,
    progress: Progress = None,
    backend: str = "auto",
) -> Restoration:
    """Minimise 1 - MSSIM(H(x), y) + α·TV(x), for images divided by their range.

    TV is the mean over pixels of the root mean square over channels of |∇x|. With Wang's
    constants this objective holds hardest to the noise in flat areas, so prefer `noise_std`.

    Args:
        observed: y, as `(H,W)`, `(C,H,W)` or `(N,C,H,W)`.
        alpha: a number or one per image.
        noise_std: of white noise in y, in its units: a number or one per image. It takes the place
            of `alpha` and `k`, and lowers TV across the edges of a first estimate.
        operator: H, such as `Blur` or `Downsample`: any differentiable function of `(N,C,H,W)`
            images in the units of `observed` that treats each image alone. None is the identity.
        mask: for inpainting, True where y is known. Other pixels may hold NaN.
        initial: where to start. Needed if H changes the shape and is not `Downsample`.
        fidelity: "ssim", or "l2" for the mean of (H(x) - y)² / 2.
        method: "proximal", or "flow" for the paper's explicit steps of `time_step`.
        tolerance: an image stops after five iterations that move its energy by a smaller share.
        progress: called with the iterations done and `max_iterations`.
        backend: "auto", "eager", "numba", "triton" or "metal".

    Example:
        >>> result = restore_tv(torch.rand(32, 32), alpha=0.1, fidelity="l2")
        >>> result.converged, bool(result.energy[-1] < result.energy[0])
        (tensor([True]), True)
    """
    checks.one_of("fidelity", fidelity, ("ssim", "l2"))
    checks.one_of("method", method, ("proximal", "flow"))
    checks.integer("max_iterations", max_iterations)
    checks.number("tolerance", tolerance, zero=True)
    checks.number("time_step", time_step)
    checks.backend(backend)
    if operator is not None and not callable(operator):
        raise TypeError(f"operator must be callable or None, got {type(operator).__name__}")
    _check_weights(alpha, noise_std, k, method)
    if mask is None:
        batch, known = as_batch("observed", observed), None
    else:
        batch, known = with_holes("observed", observed, mask)
    weights = batch.per_image(*("noise_std", noise_std) if alpha is None else ("alpha", alpha))
    unit = batch.ranges(data_range)
    y = batch.pixels / unit if known is None else fill_holes(batch.pixels / unit, known)
    degrade = Degradation(operator, unit, y, known)
    start = None if initial is None else as_batch("initial", initial).pixels.to(y) / unit
    c2 = plan_for(Options(window_size=window_size, sigma=sigma, k=k), 2).c2
    options = Keywords(
        data_range=1,
        window_size=window_size,
        sigma=sigma,
        k=k,
        padding="replicate",
        backend=backend,
    )
    ssim_options = options if fidelity == "ssim" else None
    if len(y) == 0:
        x = degrade.first_guess() if start is None else start
        return Restoration(batch.like_original(x), y.new_zeros(1, 0), weights.flatten().bool())
    if alpha is None:
        noise = (weights / unit).square().mean((1, 2, 3)).sqrt()
        budget = Budget(max_iterations, tolerance, backend)
        outcome = restored_for_noise(degrade, start, noise, ssim_options, budget, progress)
    else:
        x = degrade.first_guess() if start is None else start
        is_identity = operator is None and known is None and x.shape == y.shape
        term = Fidelity(y, None if is_identity else degrade, ssim_options)
        if method == "flow":
            iterates = curvature_flow(x, term, weights.flatten(), time_step)
        else:
            curvature = 1 / c2 if fidelity == "ssim" else 1.0
            iterates = proximal_gradient(x, term, Penalty(weights.flatten()), curvature, backend)
        outcome = follow(iterates, max_iterations, tolerance, progress)
    return Restoration(batch.like_original(outcome.image * unit), outcome.energy, outcome.converged)


def _check_weights(alpha: object, noise_std: object, k: Sequence[float], method: str) -> None:
    """That the weight of TV is given in exactly one way."""
    if noise_std is None:
        if alpha is None:
            raise TypeError("restore_tv needs alpha or noise_std, got neither")
        checks.numbers_or_tensor("alpha", alpha)  # unlike a strength, it may not be 0
    elif alpha is not None or not checks.is_sequence(k) or tuple(k) != _WANGS_K:
        raise ValueError("noise_std sets alpha and k: pass it or them, not both")
    elif method != "proximal":
        raise ValueError(f'noise_std needs method="proximal", got {method!r}')


# How the command deblurs with `restore_tv`, which is told a level of white noise and no model.

_COARSENESS = 0.8  # the scale at which noise is felt, in halvings
_ITERATIONS = 80
_MOST_NOISE = 10.0  # beyond this, TV has long flattened the image


def deblur_tv(
    image: Tensor,
    blur: Blur,
    model: NoiseModel,
    is_stated: bool = False,
    strength: float = 1.0,
    progress: Progress = None,
) -> Tensor:
    """For a `(C, H, W)` image in 0-1. `is_stated` says that the model is no estimate."""
    (job,) = jobs_of(as_batch("image", image), None, model, True, 1, None)
    spectrum = expected_spectrum(job.image, model, job.contrast(), is_stated)
    level = float(felt_covariance(spectrum, _COARSENESS).diagonal().mean().sqrt())
    return restore_tv(
        job.image,
        operator=blur,
        noise_std=min(strength * level, _MOST_NOISE),
        max_iterations=_ITERATIONS,
        tolerance=1e-4,
        data_range=1,
        progress=progress,
    ).image
