"""For patches on a grid, the most similar ones nearby, by the sum of squared differences.

In a volume the patches are cubes, and the grid and the search have three axes.
"""

from typing import NamedTuple

from torch import Tensor

FAR = 1e15  # what lies outside the planes; a patch's sum of its squares still fits float32


class Operands(NamedTuple):
    planes: Tensor  # (C, H, W) or (C, D, H, W). The grid of patches ends exactly at their edges.


class Plan(NamedTuple):
    side: int
    stride: int  # of the grid
    reach: int  # how far a match may lie, along each axis
    group_size: int  # no more than a corner's patch has within reach
    backend: str

    def grid(self, planes: Tensor) -> list[int]:
        return [(length - self.side) // self.stride + 1 for length in planes.shape[1:]]


class Result(NamedTuple):
    # (*grid, count) in int32: where each member's first pixel is in a flat plane. The grid's
    # own patch is always one of them, and their order is arbitrary.
    corners: Tensor
