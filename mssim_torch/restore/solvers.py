"""Two ways down the energy fidelity(x) + α·TV(x). Each yields its iterates without end."""

import math
from collections.abc import Generator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.tv import AXES, TVSolver, differences
from mssim_torch.restore.edges import NEIGHBOURS
from mssim_torch.restore.fidelity import Fidelity
from mssim_torch.restore.images import Progress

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
