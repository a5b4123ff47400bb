"""Block matching: for patches on a grid, the most similar ones nearby, which `groups` filters.

Distances are sums of squared differences. In a volume the patches are cubes, and the grid and the
search have three axes.
"""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.runtime.operations import operation

FAR = 1e15  # what lies outside the planes; a patch's sum of its squares still fits float32


@operation(numba="cpu.matching", auxiliary=True)
def match(
    planes: Tensor, *, side: int, stride: int, reach: int, count: int, backend: str
) -> Tensor:
    """Each group's *corners*: where its members' first pixels are in a flat plane.

    They are `(*grid, count)` in int32. The grid's own patch is always one of them, and their order
    is arbitrary.

    Args:
        planes: `(C, H, W)` or `(C, D, H, W)`. The grid of patches ends exactly at their edges.
        stride: of the grid.
        reach: how far a match may lie, along each axis.
        count: no more than a corner's patch has within reach.
    """
    distances = _distances(planes, side, stride, reach)
    distances[len(distances) // 2].fill_(-1)  # the grid's own patch is always a member
    nearest = distances.movedim(0, -1).topk(count, largest=False, sorted=False).indices

    # An index of a displacement has a digit for each axis, and so has a place in a flat plane.
    span = 2 * reach + 1
    corners = torch.zeros_like(nearest)
    for axis, length in enumerate(distances.shape[1:]):
        later_axes = planes.dim() - 2 - axis
        starts = stride * torch.arange(length, device=planes.device) - reach
        places = starts.view(-1, *[1] * (later_axes + 1)) + nearest // span**later_axes % span
        corners = corners * planes.shape[axis + 1] + places
    return corners.int()


def _distances(planes: Tensor, side: int, stride: int, reach: int) -> Tensor:
    """`(displacements, *grid)`, one row of displacements at a time."""
    *outer_sizes, width = planes.shape[1:]
    pool = F.avg_pool2d if planes.dim() == 3 else F.avg_pool3d
    padded = F.pad(planes, (reach,) * 2 * (planes.dim() - 1), value=FAR)
    rows = []
    for starts in product(range(2 * reach + 1), repeat=len(outer_sizes)):
        part = [slice(at, at + size) for at, size in zip(starts, outer_sizes, strict=True)]
        shifted = padded[(slice(None), *part)].unfold(-1, width, 1).movedim(-2, 0)
        squares = (shifted - planes).square_()
        summed = squares[:, 0] if len(planes) == 1 else squares.sum(1)
        rows.append(pool(summed, side, stride))
    return torch.cat(rows)
