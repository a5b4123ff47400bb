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
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.kernels.tv import AXES, TVSolver, differences
from mssim_torch.restore.images import Progress
from mssim_torch.restore.operators import Downsample
from mssim_torch.runtime.shards import constant_like

# Weights for a total variation that spares the edges of a first estimate, the *pilot*.

# By the number of spatial axes: the offsets along each axis, and along the diagonals of two.
NEIGHBOURS: dict[int, tuple[tuple[int, ...], ...]] = {
    2: ((0, 1), (1, 0), (1, 1), (1, -1)),
    3: (
        *((0, 0, 1), (0, 1, 0), (1, 0, 0)),
        *((0, 1, 1), (0, 1, -1), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0)),
    ),
}


def edge_weights(pilot: Tensor, edge: float, reach: float, backend: str) -> Tensor:
    """For each pixel and neighbour: at most about 1, and lower across edges than along them.

    Args:
        edge: the squared slope from which a weight begins to fall.
        reach: the σ of the blur over which slopes are averaged.
    """
    dims = pilot.dim() - 2
    offsets = NEIGHBOURS[dims]
    slopes = over_channels(differences(pilot, offsets).square_())[:, 0]
    is_diagonal = [sum(map(abs, offset)) > 1 for offset in offsets]
    factors = constant_like(tuple((4 if each else 1) / edge for each in is_diagonal), slopes)
    edges = smooth(slopes.mul_(factors.view(-1, *[1] * dims)), reach, backend).add_(1)
    overall = edges.mean(1, True).sqrt_()
    return torch.div(overall, edges, out=edges).sqrt_()


def over_channels(values: Tensor) -> Tensor:
    return values if values.shape[1] == 1 else values.mean(1, True)


# The data term of `restore_tv`, for images divided by their range.

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Degradation:
    """The user's H for images divided by their range, with the mask."""

    operator: Operator | None
    unit: Tensor  # the range
    observed: Tensor
    known: Tensor | None

    def __call__(self, images: Tensor) -> Tensor:
        if self.operator is not None:
            images = self.operator(images * self.unit) / self.unit
        if images.shape != self.observed.shape:
            raise ValueError(
                f"operator maps the start to shape {tuple(images.shape)}, but observed has "
                f"{tuple(self.observed.shape)}: pass an initial image of the restored shape"
            )
        return images if self.known is None else images.where(self.known, self.observed)

    def first_guess(self) -> Tensor:
        if isinstance(self.operator, Downsample):
            return self.operator.first_guess(self.observed)
        return self.observed


class Fidelity(NamedTuple):
    """1 - MSSIM(H(x), y), or with `options` None, the mean of (H(x) - y)² / 2, for each image."""

    observed: Tensor
    operator: Operator | None
    options: Keywords | None

    def value(self, x: Tensor) -> Tensor:
        degraded = x if self.operator is None else self.operator(x)
        if self.options is None:
            return (degraded - self.observed).square().mean((1, 2, 3)) / 2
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
        if self.options is None:
            error = degraded - self.observed
            return error.square().mean((1, 2, 3)) / 2, error.div_(error[0].numel())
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


class Penalty(NamedTuple):
    """α·TV(x). With `edges`, TV runs over the diagonals too, and weighs each difference."""

    alpha: Tensor  # (N,)
    edges: Tensor | None = None  # (N, neighbours, H, W)

    def value(self, x: Tensor) -> Tensor:
        if self.edges is None:
            return self.alpha * total_variation(x)
        squares = differences(x, NEIGHBOURS[2]).square_().mean(1).mul_(self.edges.square())
        return self.alpha * squares.sum(1).sqrt_().mean((1, 2))

    def solver(self, x: Tensor, steps: Tensor, backend: str) -> TVSolver:
        """For its proximal step, of that length for each image."""
        weights = _each(self.alpha) * math.sqrt(x.shape[1])
        if self.edges is None:
            return TVSolver(x, _each(steps), weights, rate=0.3, backend=backend)
        weights = weights * self.edges
        return TVSolver(x, _each(steps), weights, offsets=NEIGHBOURS[2], rate=0.3, backend=backend)


class Outcome(NamedTuple):
    """The fields of a `Restoration`, for images divided by their range."""

    image: Tensor
    energy: Tensor
    converged: Tensor


def _each(values: Tensor) -> Tensor:
    return values.view(-1, 1, 1, 1)


def proximal_gradient(
    x: Tensor, fidelity: Fidelity, penalty: Penalty, curvature: float | Tensor, backend: str
) -> Iterates:
    """FISTA, with a step size, backtracking and restarts for each image. No energy ever rises.

    The proximal step is a few primal-dual steps, which resume where the last ones ended.
    """
    size = x[0].numel()
    steps = x.new_ones(len(x)) * (1 / curvature)
    prox = penalty.solver(x, steps, backend)
    energy = fidelity.value(x) + penalty.value(x)
    ahead = x
    streak = torch.zeros_like(steps)
    yield x, energy, torch.full_like(energy, math.inf)
    while True:
        start, gradient = fidelity.value_and_gradient(ahead)
        torch.addcmul(ahead, gradient, _each(-size * steps), out=prox.target)
        candidate = prox.run(_PROX_STEPS)
        value = fidelity.value(candidate)
        move = candidate - ahead
        bound = (
            start + (gradient * move).sum((1, 2, 3)) + move.square_().mean((1, 2, 3)) / (2 * steps)
        )
        too_long = ~(value <= bound + 4 * torch.finfo(x.dtype).eps)
        change = value + penalty.value(candidate) - energy
        better = change < 0
        streak = (streak + 1) * (better & ~too_long)
        previous = x
        x = candidate.where(_each(better), x)
        ahead = torch.lerp(x, previous, _each(-streak / (streak + 3)))
        energy = energy + change.where(better, 0)
        # A step that only grows would, where the fidelity is flat, outrun the proximal solver.
        factors = torch.where(too_long, 0.5, torch.where(better, 1.1, 0.8)).to(x.dtype)
        prox.scale_compliance(factors)
        steps = steps * factors
        yield x, energy, change.abs()


def curvature_flow(x: Tensor, fidelity: Fidelity, alpha: Tensor, time_step: float) -> Iterates:
    """Eq. 16 of Molina Orihuela and Ebrahimi with its signs corrected, where λ = 255 / α."""
    last = torch.full_like(alpha, math.inf)
    while True:
        value, gradient = fidelity.value_and_gradient(x)
        energy = value + alpha * total_variation(x)
        yield x, energy, (energy - last).abs()
        descent = _curvature(_FLOW_SCALE * x) - gradient * _each(x[0].numel() / alpha)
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
        kept = kept.where(settled.view(-1, 1, 1, 1), x) if len(x) > 1 else x
        history.append(history[-1].where(settled, energy))
        calm = (calm + 1) * (change <= tolerance * energy)
        settled = settled | (calm >= _CALM_ITERATIONS)
        if progress:
            progress(iteration, most)
        if settled.all():
            break
    return Outcome(kept, torch.stack(history), settled)
