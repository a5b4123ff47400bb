"""Two ways down the energy fidelity(x) + α·TV(x). Each yields its iterates without end."""

import math
from collections.abc import Generator

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.tv import AXES, TVSolver, differences
from mssim_torch.restore.fidelity import Fidelity

# The images, their energies, and how far the last attempt at a step moved each energy.
Iterates = Generator[tuple[Tensor, Tensor, Tensor], None, None]

_PROX_STEPS = 12  # primal-dual steps for each proximal one, which go on from the last
# The paper's units.
_FLOW_SCALE = 255.0
_FLOW_EPSILON = 1e-3


def total_variation(images: Tensor) -> Tensor:
    """Each image's mean over pixels of the root mean square over channels of |∇x|."""
    first, second = (differences(images, [axis]).square_().mean((1, 2)) for axis in AXES)
    return (first + second).sqrt_().mean((1, 2))


def _each(values: Tensor) -> Tensor:
    return values.view(-1, 1, 1, 1)


def proximal_gradient(
    x: Tensor, fidelity: Fidelity, alpha: Tensor, curvature: float, backend: str
) -> Iterates:
    """FISTA, with a step size, backtracking and restarts for each image. No energy ever rises.

    The proximal step is a few primal-dual steps, which resume where the last ones ended.
    """
    size = x[0].numel()
    steps = x.new_full((len(x),), 1 / curvature)
    prox = TVSolver(
        x, _each(steps), _each(alpha) * math.sqrt(x.shape[1]), rate=0.3, backend=backend
    )
    energy = fidelity.value(x) + alpha * total_variation(x)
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
        change = value + alpha * total_variation(candidate) - energy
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
