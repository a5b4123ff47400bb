"""What the step from kernels' sums to a loss is asked, and what it answers.

Its operands are a tuple of *terms*, each of shape `(1 or 2, N, C, P)`: for each image and channel a
weighted sum, and then the sum of its weights, both cut into any P parts. A term that has no second
row is a mean already.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# A power of a similarity has no finite slope at 0 and no value below it.
SMALLEST_SIMILARITY = 1e-3


class Plan(NamedTuple):
    """The loss is Σ weight · (a term's weighted mean over each image's channels, reduced).

    With `product`, the weights are exponents and the terms become one first: for each channel
    1 - Π (1 - mean)^weight, with the first term's sum of weights. An image whose weights are all 0
    has the loss 0, and is left out of a "mean". A "weighted_mean" takes the batch as one image.
    """

    weights: tuple[float, ...]
    product: bool
    reduction: str
    dtype: torch.dtype
    backend: str


class Result(NamedTuple):
    loss: Tensor
    counted: Tensor | None  # how many images have weight in the first term, if it has weights
    slopes: Tensor | None  # (terms, N, C): of each image's part of the loss, by each sum


def as_parts(sums: Tensor, mass: Tensor | None) -> Tensor:
    """A term from `(N, C)` sums."""
    return (sums[None] if mass is None else torch.stack([sums, mass]))[..., None]


def obstacle(backend: str, terms: tuple[Tensor, ...], plan: Plan) -> str | None:
    return "gives no float64" if backend == "triton" and plan.dtype == torch.float64 else None
