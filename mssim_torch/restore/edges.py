"""Weights for a total variation that spares the edges of a first estimate, the *pilot*."""

import torch
from torch import Tensor

from mssim_torch.kernels.smoothing import smooth
from mssim_torch.kernels.tv import differences
from mssim_torch.runtime.shards import constant_like

# By the number of spatial axes: the offsets along each axis, and along the diagonals of two.
NEIGHBOURS: dict[int, tuple[tuple[int, ...], ...]] = {
    2: ((0, 1), (1, 0), (1, 1), (1, -1)),
    3: (
        *((0, 0, 1), (0, 1, 0), (1, 0, 0)),
        *((0, 1, 1), (0, 1, -1), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0)),
    ),
}


def edge_weights(pilot: Tensor, edge: float, reach: float, backend: str) -> Tensor:
    """For each pixel and neighbour: at most about 1, and lower across edges than along them.

    Args:
        edge: the squared slope from which a weight begins to fall.
        reach: the σ of the blur over which slopes are averaged.
    """
    dims = pilot.dim() - 2
    offsets = NEIGHBOURS[dims]
    slopes = over_channels(differences(pilot, offsets).square_())[:, 0]
    is_diagonal = [sum(map(abs, offset)) > 1 for offset in offsets]
    factors = constant_like(tuple((4 if each else 1) / edge for each in is_diagonal), slopes)
    edges = smooth(slopes.mul_(factors.view(-1, *[1] * dims)), reach, backend).add_(1)
    overall = edges.mean(1, True).sqrt_()
    return torch.div(overall, edges, out=edges).sqrt_()


def over_channels(values: Tensor) -> Tensor:
    return values if values.shape[1] == 1 else values.mean(1, True)
