"""Two ways down the energy fidelity(x) + α·TV(x). Each yields its iterates without end."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.functional.ssim import ssim, ssim_value_and_grad
from mssim_torch.kernels.tv import AXES, TVSolver, differences
from mssim_torch.restore.images import Progress
from mssim_torch.restore.operators import Downsample
from mssim_torch.runtime.tensors import spread

# The data term, for images divided by a unit: their range, or their noise's σ.

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Degradation:
    """The user's H for images divided by a unit, with the mask."""

    operator: Operator | None
    unit: Tensor  # the range, or the noise's σ
    observed: Tensor
    known: Tensor | None
    is_clipped: Tensor | None = None  # there H(x) may exceed y at no cost

    def __call__(self, images: Tensor) -> Tensor:
        if self.operator is not None:
            images = self.operator(images * self.unit) / self.unit
        if images.shape != self.observed.shape:
            raise ValueError(
                f"operator maps the start to shape {tuple(images.shape)}, but observed has "
                f"{tuple(self.observed.shape)}: pass an initial image of the restored shape"
            )
        if self.is_clipped is not None:
            images = images.where(~self.is_clipped | (images < self.observed), self.observed)
        return images if self.known is None else images.where(self.known, self.observed)

    def unless_identity(self, start: Tensor) -> "Degradation | None":
        is_plain = self.operator is None and self.known is None
        return None if is_plain and start.shape == self.observed.shape else self

    def first_guess(self) -> Tensor:
        if isinstance(self.operator, Downsample):
            return self.operator.first_guess(self.observed)
        return self.observed


class Fidelity(NamedTuple):
    """1 - MSSIM(H(x), y), or with `options` None, the mean of (H(x) - y)² / 2, for each image."""

    observed: Tensor
    operator: Operator | None
    options: Keywords | None
    background: Tensor | None = None  # it has been taken off y, and is taken off H(x)

    def value(self, x: Tensor) -> Tensor:
        degraded = x if self.operator is None else self.operator(x)
        degraded = degraded if self.background is None else degraded - self.background
        if self.options is None:
            return _means((degraded - self.observed).square_()) / 2
        return 1 - ssim(degraded, self.observed, reduction="none", **self.options)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.operator is None:
            return self._at(x)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            degraded = self.operator(x)
        if not degraded.requires_grad:
            raise ValueError("operator must be differentiable, but its result has no gradient")
        value, gradient = self._at(degraded.detach())
        return value, torch.autograd.grad(degraded, x, gradient)[0]

    def _at(self, degraded: Tensor) -> tuple[Tensor, Tensor]:
        degraded = degraded if self.background is None else degraded - self.background
        if self.options is None:
            error = degraded - self.observed
            return _means(error.square()) / 2, error.div_(error[0].numel())
        score, ascent = ssim_value_and_grad(
            degraded, self.observed, reduction="none", **self.options
        )
        return 1 - score, ascent.neg_()


# The images, their energies, and how far the last attempt at a step moved each energy.
Iterates = Generator[tuple[Tensor, Tensor, Tensor], None, None]

_PROX_STEPS = 12  # primal-dual steps for each proximal one, which go on from the last
_CALM_ITERATIONS = 5  # in a row, for an image to count as converged
# The paper's units.
_FLOW_SCALE = 255.0
_FLOW_EPSILON = 1e-3


def total_variation(images: Tensor) -> Tensor:
    """Each image's mean over pixels of the root mean square over channels of |∇x|."""
    first, second = (differences(images, [axis]).square_().mean((1, 2)) for axis in AXES)
    return (first + second).sqrt_().mean((1, 2))


class Outcome(NamedTuple):
    """The fields of a `Restoration`, for images divided by their range."""

    image: Tensor
    energy: Tensor
    converged: Tensor


def _means(images: Tensor) -> Tensor:
    return images.flatten(1).mean(1)


def proximal_gradient(fidelity: Fidelity, solver: TVSolver) -> Iterates:
    """FISTA, with a step size, backtracking and restarts for each image. No energy ever rises.

    The solver holds the start, the total variation and, as its compliance, the first step size.
    The proximal step is a few of its own, which resume where the last ones ended.
    """
    x = ahead = solver.image.clone()
    size = x[0].numel()
    energy = fidelity.value(x) + solver.penalty(x)
    streak = torch.zeros_like(energy)
    yield x, energy, torch.full_like(energy, math.inf)
    while True:
        start, gradient = fidelity.value_and_gradient(ahead)
        torch.addcmul(ahead, gradient, solver.compliance, value=-size, out=solver.target)
        candidate = solver.run(_PROX_STEPS)
        value = fidelity.value(candidate)
        move = candidate - ahead
        slope = size * _means(gradient * move)
        bound = start + slope + _means(move.square_().div_(solver.compliance)) / 2
        too_long = ~(value <= bound + 4 * torch.finfo(x.dtype).eps * start.clamp_min(1))
        change = value + solver.penalty(candidate) - energy
        better = change < 0
        streak = (streak + 1) * (better & ~too_long)
        previous = x
        x = candidate.where(spread(better, x), x)
        ahead = torch.lerp(x, previous, spread(-streak / (streak + 3), x))
        energy = energy + change.where(better, 0)
        # A step that only grows would, where the fidelity is flat, outrun the proximal solver.
        solver.scale_compliance(torch.where(too_long, 0.5, torch.where(better, 1.1, 0.8)).to(x))
        yield x, energy, change.abs()


def curvature_flow(x: Tensor, fidelity: Fidelity, alpha: Tensor, time_step: float) -> Iterates:
    """Eq. 16 of Molina Orihuela and Ebrahimi with its signs corrected, where λ = 255 / α."""
    last = torch.full_like(alpha, math.inf)
    while True:
        value, gradient = fidelity.value_and_gradient(x)
        energy = value + alpha * total_variation(x)
        yield x, energy, (energy - last).abs()
        descent = _curvature(_FLOW_SCALE * x) - gradient * spread(x[0].numel() / alpha, x)
        x = x + descent * (time_step / _FLOW_SCALE)
        last = energy


def _curvature(u: Tensor) -> Tensor:
    """The curvature of each channel's level lines, by central differences."""
    padded = F.pad(u, (1, 1, 1, 1), "replicate")
    across = (padded[..., 2:] - padded[..., :-2]) / 2
    ux = across[..., 1:-1, :]
    uy = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
    uxx = padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2] - 2 * u
    uyy = padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1] - 2 * u
    uxy = (across[..., 2:, :] - across[..., :-2, :]) / 2
    slope = ux * ux + uy * uy
    return (uxx * uy * uy - 2 * ux * uy * uxy + uyy * ux * ux) / (
        _FLOW_EPSILON + slope * slope.sqrt()
    )


def follow(iterates: Iterates, most: int, tolerance: float, progress: Progress) -> Outcome:
    """Keep each image's iterate from when it settles, whatever the others go on to do."""
    kept, energy, _ = next(iterates)
    history = [energy]
    calm = torch.zeros_like(energy)
    settled = calm.bool()
    for iteration in range(1, most + 1):
        x, energy, change = next(iterates)
        kept = kept.where(spread(settled, x), x) if len(x) > 1 else x
        history.append(history[-1].where(settled, energy))
        calm = (calm + 1) * (change <= tolerance * energy)
        settled = settled | (calm >= _CALM_ITERATIONS)
        if progress:
            progress(iteration, most)
        if settled.all():
            break
    return Outcome(kept, torch.stack(history), settled)
