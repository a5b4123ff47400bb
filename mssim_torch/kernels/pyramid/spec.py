"""What a step down the pyramid is asked, and what it answers."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Operands(NamedTuple):
    """One tensor with the axes `(N, C, *spatial)`, or two of one shape."""

    x: Tensor
    y: Tensor | None = None
    mask: Tensor | None = None  # if given, a mean is over the True pixels, and 0 if there is none


class Plan(NamedTuple):
    dtype: torch.dtype  # of the results; boolean blocks are True if all their pixels are
    backend: str


class Result(NamedTuple):
    """The means of blocks of 2 along each spatial axis. An odd length repeats its last pixel."""

    x: Tensor
    y: Tensor | None


def halved_shape(shape: Sequence[int]) -> list[int]:
    return [shape[0], shape[1], *[(size + 1) // 2 for size in shape[2:]]]


def obstacle(backend: str, operands: Operands, plan: Plan) -> str | None:
    if backend == "triton" and operands.mask is not None:
        return "takes no mask"
    lacking = torch.bool if backend == "numba" else torch.float64
    return f"gives no {lacking}" if plan.dtype == lacking else None
