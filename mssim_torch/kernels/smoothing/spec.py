"""A separable blur of each plane that repeats the border, and so keeps the size."""

from typing import NamedTuple

from torch import Tensor


class Operands(NamedTuple):
    images: Tensor  # (N, C, H, W), float32 or float64


class Plan(NamedTuple):
    down: tuple[float, ...]  # the taps along each axis, an odd number of them
    across: tuple[float, ...]
    backend: str


class Result(NamedTuple):
    images: Tensor
