"""What every backend is asked, and what it answers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssim_torch.window import Window


def replaced(record: Sequence[Any], names: Sequence[str], changes: dict[str, Any]) -> list[Any]:
    """A named tuple's `_replace`, in a form that older releases of `torch.compile` can trace."""
    return [changes.get(name, record[i]) for i, name in enumerate(names)]


class Plan(NamedTuple):
    """The constants of one pass.

    With `output="planes"` the value is, for each image and channel,

        scale · Σ weight · (1 - SSIM) + l1_scale · Σ |x - y|

    `"total"` adds those up, plus `bias`. `"map"` gives each window's SSIM and ignores the weight.
    Summing 1 - SSIM keeps the digits of a small loss and makes it exactly 0 for equal images.
    """

    window: Window
    c1: float  # for images divided by their range, as is c2
    c2: float
    data_range: float
    backend: str
    output: str = "planes"
    luminance: bool = True  # False leaves the contrast-structure term alone
    scale: float = 1.0
    l1_scale: float = 0.0
    bias: float = 0.0

    def but(self, **changes: Any) -> "Plan":
        return Plan(*replaced(self, Plan._fields, changes))


class Operands(NamedTuple):
    """The tensors of one pass. All but `ranges` have the axes `(N, C, *spatial)`."""

    x: Tensor
    y: Tensor
    weight: Tensor | None = None  # one per window, or broadcast to that
    mask: Tensor | None = None  # False pixels are never read; their windows must have weight 0
    ranges: Tensor | None = None  # (N,), in place of the plan's data_range

    def but(self, **changes: Any) -> "Operands":
        return Operands(*replaced(self, Operands._fields, changes))

    def swapped(self) -> "Operands":
        """SSIM is symmetric, so the gradient for y is this pair's gradient for x."""
        return Operands(self.y, self.x, *self[2:])


class Result(NamedTuple):
    """All in the working dtype. The gradients are those of the value's sum."""

    value: Tensor
    mass: Tensor | None  # Σ weight for each image and channel, if there is a weight
    grad_x: Tensor | None
    grad_y: Tensor | None


class UnavailableError(RuntimeError):
    """The backend is missing or broken on this machine."""


def volume_strides(shape: Sequence[int], strides: Sequence[int]) -> list[int]:
    """Strides for the axes `(N, C, D, H, W)`: 0 where an axis is missing or broadcasts."""
    steps = [0 if size == 1 else stride for size, stride in zip(shape, strides, strict=True)]
    return steps[:2] + [0] * (5 - len(shape)) + steps[2:]


def spread(leading: Tensor, like: Tensor) -> Tensor:
    """Append axes, so that a value for each image or plane broadcasts to `like`."""
    return leading[(...,) + (None,) * (like.dim() - leading.dim())]


def working_dtype(x: Tensor, y: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
