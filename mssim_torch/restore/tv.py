"""Total variation restoration with an SSIM fidelity (Molina Orihuela and Ebrahimi, Eq. 2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.options import Keywords, Options, Sigma, WindowSize, plan_for
from mssim_torch.kernels.tv import TVSolver
from mssim_torch.restore.holes import fill_holes
from mssim_torch.restore.images import Progress, as_batch, full_precision, with_holes
from mssim_torch.restore.inverse import Effort, restored_for_noise
from mssim_torch.restore.noise.model import GivenModel
from mssim_torch.restore.operators import Downsample
from mssim_torch.restore.scaling import NoiseStd, jobs_of
from mssim_torch.restore.solvers import (
    Degradation,
    Fidelity,
    Operator,
    curvature_flow,
    follow,
    proximal_gradient,
)
from mssim_torch.runtime.host import on_cpu_for_numba

_WANGS_K = (0.01, 0.03)


@dataclass(frozen=True)
class Restoration:
    """What `restore_tv` returns. N is 1 for a single image.

    Attributes:
        image: the result.
        energy: `(iterations + 1, N)`, from the start. It is constant once an image has stopped.
        converged: `(N,)`, boolean.
    """

    image: Tensor
    energy: Tensor
    converged: Tensor


@on_cpu_for_numba
@full_precision
def restore_tv(
    observed: Tensor,
    *,
    alpha: float | Sequence[float] | Tensor | None = None,
    noise_std: NoiseStd = None,
    noise_model: GivenModel = None,
    remove_outliers: bool = True,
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
    constants this objective holds hardest to the noise in flat areas, so prefer to leave
    `alpha` out. The noise then sets it and `k`, and the objective is that of `denoise_tv`.

    Args:
        observed: y, as `(H,W)`, `(C,H,W)` or `(N,C,H,W)`. Without `alpha` and `mask`, also volumes
            `(N,C,D,H,W)`.
        alpha: α, larger to smooth more: a number or one per image.
        noise_std, noise_model, remove_outliers: for the noise in y, as in `denoise_tv`.
        operator: H, such as `Blur` or `Downsample`: any differentiable function of `(N,C,H,W)`
            images in the units of `observed` that treats each image alone. None is the identity.
        mask: for inpainting, True where y is known. Other pixels may hold NaN.
        initial: where to start. Needed if H changes the shape and is not `Downsample`.
        fidelity: "ssim", or "l2" for the mean of (H(x) - y)² / 2. α is then scikit-image's weight.
        method: "proximal" is FISTA with backtracking, whose energy never rises. "flow" is the
            paper's curvature flow with λ = 255 / α, channel by channel.
        max_iterations, tolerance: an image stops after five iterations in a row that move its
            energy by a smaller share than that.
        time_step: of "flow".
        window_size, sigma, k: as for `ssim`, over a repeated border.
        data_range, progress, backend: as for `denoise_tv`.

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
    _check_weights(alpha, noise_std is not None or noise_model is not None, k, method)
    takes_volumes = alpha is None and not isinstance(operator, Downsample)
    if mask is None:
        batch, known = as_batch("observed", observed, takes_volumes), None
    else:
        batch, known = with_holes("observed", observed, mask)
        batch = batch._replace(pixels=fill_holes(batch.pixels, known))
    y = batch.pixels
    start = None if initial is None else as_batch("initial", initial, takes_volumes).pixels.to(y)
    degrade = Degradation(operator, y.new_ones(()), y, known)
    c2 = plan_for(Options(window_size=window_size, sigma=sigma, k=k), y.dim() - 2).c2
    options = Keywords(window_size=window_size, sigma=sigma, backend=backend)
    if len(y) == 0:
        x = degrade.first_guess() if start is None else start
        return Restoration(batch.like_original(x), y.new_zeros(1, 0), y.new_zeros(0).bool())
    if alpha is None:
        remove_outliers = remove_outliers if mask is None else False  # a fill would hide them
        jobs = jobs_of(batch, noise_std, noise_model, remove_outliers, data_range, None)
        effort = Effort(options, fidelity == "l2", max_iterations, tolerance)
        image, energy, converged = restored_for_noise(list(jobs), degrade, start, effort, progress)
        return Restoration(batch.like_original(image), energy, converged)

    weights = batch.per_image("alpha", alpha)
    unit = batch.ranges(data_range)
    degrade = replace(degrade, unit=unit, observed=y / unit)
    x = degrade.first_guess() if start is None else start / unit
    options |= Keywords(data_range=1, k=k, padding="replicate")
    ssim_options = options if fidelity == "ssim" else None
    term = Fidelity(degrade.observed, degrade.unless_identity(x), ssim_options)
    if method == "flow":
        iterates = curvature_flow(x, term, weights.flatten(), time_step)
    else:
        step = c2 if fidelity == "ssim" else 1.0  # the inverse of the term's curvature
        solver = TVSolver(x, step, weights * x.shape[1] ** 0.5, rate=0.3, backend=backend)
        iterates = proximal_gradient(term, solver)
    image, energy, converged = follow(iterates, max_iterations, tolerance, progress)
    return Restoration(batch.like_original(image * unit), energy, converged)


def _check_weights(alpha: object, has_noise: bool, k: Sequence[float], method: str) -> None:
    """That the weight of TV is given in only one way."""
    if alpha is not None and not has_noise:
        checks.numbers_or_tensor("alpha", alpha)  # unlike a strength, it may not be 0
    elif alpha is not None or not checks.is_sequence(k) or tuple(k) != _WANGS_K:
        raise ValueError("pass alpha and k, or noise_std or noise_model, which set them")
    elif method != "proximal":
        raise ValueError(f"method={method!r} needs alpha, and takes no noise_std or noise_model")
