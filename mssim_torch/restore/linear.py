"""Linear systems that are too large to write down."""

from collections.abc import Callable

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def conjugate_gradients(
    matrix: Linear, goal: Tensor, steps: int, preconditioner: Linear = lambda planes: planes
) -> Tensor:
    """Approach the x for which `matrix(x)` is `goal`, from 0 and for each of `(C, ...)` by itself.

    Both functions must be symmetric and positive. The number of steps is fixed, so that nothing
    waits on a device.
    """
    tiny = torch.finfo(goal.dtype).tiny
    unit = goal.abs().amax(_within(goal), True).clamp_min_(tiny)  # or squares could overflow
    residual = goal / unit
    solution = torch.zeros_like(residual)
    direction = preconditioner(residual).clone()
    size = _dot(residual, direction)
    for step in range(1, steps + 1):
        image = matrix(direction)
        length = _quotient(size, _dot(direction, image))
        solution.addcmul_(direction, length)
        if step == steps:
            break
        residual.addcmul_(image, length, value=-1)
        steered = preconditioner(residual)
        last_size = size
        size = _dot(residual, steered)
        direction = torch.addcmul(steered, direction, _quotient(size, last_size))
    return solution.mul_(unit)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(_within(first), True)


def _within(planes: Tensor) -> tuple[int, ...]:
    return tuple(range(1, planes.dim()))


def _quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """0 once a plane is solved, and only rounding is left of the divisor."""
    return (top / bottom).where(bottom > 1e-30, 0)
