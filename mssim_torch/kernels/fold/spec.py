"""What the last step of a backward pass is asked."""

from typing import NamedTuple

from torch import Tensor

from mssim_torch.window import Window


class Operands(NamedTuple):
    """They give an image's gradient:

    upstream · (slopes · fold(gradient) + other_slopes · other) + the adjoint of halving(coarser)

    Each factor is a scalar, `(N,)` or `(N, C)`, and 1 if absent.
    """

    gradient: Tensor  # a kernel's own buffer, which may be overwritten
    image: Tensor | None = None  # whose dtype and layout suit the result best
    upstream: Tensor | None = None
    slopes: Tensor | None = None
    coarser: Tensor | None = None  # the finished gradient of the next scale
    other: Tensor | None = None  # of a term that has no padding, and needs its slopes
    other_slopes: Tensor | None = None


class Plan(NamedTuple):
    window: Window | None  # if `gradient` has the margin of its padding
    backend: str


class Result(NamedTuple):
    gradient: Tensor


def obstacle(backend: str, operands: Operands, plan: Plan) -> str | None:
    if backend == "numba" and (operands.coarser is None or operands.other is not None):
        return "is no faster than torch, except to add a coarser scale"
    return None
