"""Total variation restoration with an SSIM fidelity (Molina Orihuela and Ebrahimi, Eq. 2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.options import Keywords, Options, Sigma, WindowSize, plan_for
from mssim_torch.restore.fidelity import Fidelity, Operator
from mssim_torch.restore.images import Progress, as_batch, full_precision
from mssim_torch.restore.operators import Downsample, fill_holes
from mssim_torch.restore.solvers import Iterates, curvature_flow, proximal_gradient
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.modes import ordinary

_CALM_ITERATIONS = 5  # in a row, for an image to count as converged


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
    alpha: float | Sequence[float] | Tensor,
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
    k: Sequence[float] = (0.01, 0.03),
    progress: Progress = None,
    backend: str = "auto",
) -> Restoration:
    """Minimise 1 - MSSIM(H(x), y) + α·TV(x), for images divided by their range.

    TV is the mean over pixels of the root mean square over channels of |∇x|. To denoise, prefer
    `denoise_tv`: this objective holds hardest to the noise in flat areas.

    Args:
        observed: y, as `(H,W)`, `(C,H,W)` or `(N,C,H,W)`.
        alpha: a number or one per image.
        operator: H, such as `Blur` or `Downsample`: any differentiable function of `(N,C,H,W)`
            images in the units of `observed` that treats each image alone. None is the identity.
        mask: for inpainting, True where y is known. Other pixels may hold NaN.
        initial: where to start. Needed if H changes the shape and is not `Downsample`.
        fidelity: "ssim", or "l2" for the mean of (H(x) - y)² / 2.
        method: "proximal", or "flow" for the paper's explicit steps of `time_step`.
        tolerance: an image stops after five iterations that move its energy by a smaller share.
        progress: called with the iterations done and `max_iterations`.
        backend: "auto", "eager", "numba" or "triton".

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
    if mask is not None:
        checks.real_tensor("observed", observed)
        checks.pixel_mask(mask, observed)
        observed = torch.where(mask, observed, torch.zeros_like(observed))
    batch = as_batch("observed", observed)
    checks.numbers_or_tensor("alpha", alpha)  # unlike a strength, it may not be 0
    weights = batch.per_image("alpha", alpha).flatten()
    unit = batch.ranges(data_range)
    known = None if mask is None else checks.batched(ordinary(mask), 2).clone()
    y = batch.pixels / unit if known is None else fill_holes(batch.pixels / unit, known)
    if initial is not None:
        x = as_batch("initial", initial).pixels.to(y) / unit
    else:
        x = operator.first_guess(y) if isinstance(operator, Downsample) else y

    def degrade(images: Tensor) -> Tensor:
        images = images if operator is None else operator(images * unit) / unit
        if images.shape != y.shape:
            raise ValueError(
                f"operator maps the start to shape {tuple(images.shape)}, but observed has "
                f"{tuple(y.shape)}: pass an initial image of the restored shape"
            )
        return images if known is None else images.where(known, y)

    c2 = plan_for(Options(None, window_size, sigma, k), 2).c2
    options = Keywords(
        data_range=1,
        window_size=window_size,
        sigma=sigma,
        k=k,
        padding="replicate",
        backend=backend,
    )
    is_identity = operator is None and known is None and x.shape == y.shape
    term = Fidelity(y, None if is_identity else degrade, options if fidelity == "ssim" else None)
    if len(y) == 0:
        return Restoration(batch.like_original(x), y.new_zeros(1, 0), weights.bool())
    if method == "flow":
        iterates = curvature_flow(x, term, weights, time_step)
    else:
        curvature = 1 / c2 if fidelity == "ssim" else 1.0
        iterates = proximal_gradient(x, term, weights, curvature, backend)
    x, energy, converged = _follow(iterates, max_iterations, tolerance, progress)
    return Restoration(batch.like_original(x * unit), energy, converged)


def _follow(
    iterates: Iterates, most: int, tolerance: float, progress: Progress
) -> tuple[Tensor, Tensor, Tensor]:
    """Keep each image's iterate from when it settles, whatever the others go on to do."""
    kept, energy, _ = next(iterates)
    history = [energy]
    calm = torch.zeros_like(energy)
    settled = calm.bool()
    for iteration in range(1, most + 1):
        x, energy, change = next(iterates)
        kept = kept.where(settled.view(-1, 1, 1, 1), x) if len(x) > 1 else x
        history.append(history[-1].where(settled, energy))
        calm = (calm + 1) * (change <= tolerance * energy)
        settled = settled | (calm >= _CALM_ITERATIONS)
        if progress:
            progress(iteration, most)
        if settled.all():
            break
    return kept, torch.stack(history), settled
