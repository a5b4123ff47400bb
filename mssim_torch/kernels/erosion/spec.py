"""What the step from pixels' masks to windows' weights is asked, and what it answers."""

from typing import NamedTuple

from torch import Tensor

from mssim_torch.window import Window


class Operands(NamedTuple):
    """Both have the axes `(N, C, *spatial)`. Those of length 1 broadcast."""

    mask: Tensor  # one for each pixel
    weight: Tensor | None  # one for each window


class Plan(NamedTuple):
    window: Window
    backend: str


class Result(NamedTuple):
    weight: Tensor  # 0 for a window that holds a False pixel; else its weight, or True
