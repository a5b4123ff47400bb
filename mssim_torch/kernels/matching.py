"""Block matching: for patches on a grid, the most similar ones nearby, which `groups` filters.

Distances are sums of squared differences. In a volume the patches are cubes, and the grid and the
search have three axes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.runtime.operations import operation

FAR = 1e15  # what lies outside the planes; a patch's sum of its squares still fits float32
_VALUES_AT_ONCE = 2**25  # on a device, where few launches matter more than the cache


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
    """`(displacements, *grid)`, a few rows of displacements at a time."""
    dims = planes.dim() - 1
    span = 2 * reach + 1
    pool = F.avg_pool2d if dims == 2 else F.avg_pool3d
    shifted = F.pad(planes, (reach,) * 2 * dims, value=FAR)
    for axis, length in enumerate(planes.shape[1:], start=1):
        shifted = shifted.unfold(axis, length, 1)
    shifted = shifted.movedim(0, dims)  # (*displacements, C, *pixels)
    rows_at_once = 1 if planes.is_cpu else max(_VALUES_AT_ONCE // (span * planes.numel()), 1)
    found = []
    for layer in [shifted] if dims == 2 else shifted.unbind():
        for rows in layer.split(rows_at_once):
            squares = torch.sub(rows, planes, out=planes.new_empty(rows.shape)).square_()
            summed = squares[:, :, 0] if len(planes) == 1 else squares.sum(2)
            found.append(pool(summed.flatten(0, 1), side, stride))
    return torch.cat(found)
