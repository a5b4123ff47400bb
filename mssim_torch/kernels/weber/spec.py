"""What a sum of Weberized errors is asked, and what it answers.

T(v) is log v for a = 1, and else v^(1-a); below a floor it follows its tangent.
"""

from typing import NamedTuple

from torch import Tensor

# In place of an a: the error is (x - y) / max(y, floor), which no T gives.
RELATIVE = -1.0
# Nearer to a = 1 all powers are about 1, and T is taken less 1 so that differences keep digits.
NEAR_LOG = 0.05


class Operands(NamedTuple):
    """All but `floors` have the axes `(N, C, *spatial)`."""

    x: Tensor
    y: Tensor
    weight: Tensor | None = None  # broadcast to the images, as is the mask
    mask: Tensor | None = None  # False pixels may hold NaN
    floors: Tensor | None = None  # (N,) or (N, C), which multiply the plan's floor


class Plan(NamedTuple):
    """For each plane, scale · factor · Σ weight · |T(x) - T(y)|^p over unmasked pixels."""

    exponents: tuple[float, ...]  # a for all channels, or for each
    factors: tuple[float, ...]  # likewise
    scale: float
    p: float
    floor: float
    backend: str


class Result(NamedTuple):
    """In the working dtype. The gradients are those of the sums' total."""

    term: Tensor  # as `kernels.reduction` takes it, with weights if there is a weight or mask
    grad_x: Tensor | None
    grad_y: Tensor | None
