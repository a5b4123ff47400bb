"""Matching in plain torch, one row of displacements at a time."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.matching.spec import FAR, Operands, Plan, Result


def run(operands: Operands, plan: Plan) -> Result:
    """All distances of each patch on the grid, and then the smallest of them."""
    planes = operands.planes
    distances = _distances(planes, plan)
    distances[len(distances) // 2].fill_(-1)  # the grid's own patch is always a member
    nearest = distances.movedim(0, -1).topk(plan.group_size, largest=False, sorted=False).indices

    # An index of a displacement has a digit for each axis, and so has a place in a flat plane.
    span = 2 * plan.reach + 1
    corners = torch.zeros_like(nearest)
    for axis, count in enumerate(plan.grid(planes)):
        later_axes = planes.dim() - 2 - axis
        starts = plan.stride * torch.arange(count, device=planes.device) - plan.reach
        places = starts.view(-1, *[1] * (later_axes + 1)) + nearest // span**later_axes % span
        corners = corners * planes.shape[axis + 1] + places
    return Result(corners.int())


def _distances(planes: Tensor, plan: Plan) -> Tensor:
    """`(displacements, *grid)`."""
    *outer_sizes, width = planes.shape[1:]
    pool = F.avg_pool2d if planes.dim() == 3 else F.avg_pool3d
    padded = F.pad(planes, (plan.reach,) * 2 * (planes.dim() - 1), value=FAR)
    rows = []
    for starts in product(range(2 * plan.reach + 1), repeat=len(outer_sizes)):
        part = [slice(at, at + size) for at, size in zip(starts, outer_sizes, strict=True)]
        shifted = padded[(slice(None), *part)].unfold(-1, width, 1).movedim(-2, 0)
        squares = (shifted - planes).square_()
        summed = squares[:, 0] if len(planes) == 1 else squares.sum(1)
        rows.append(pool(summed, plan.side, plan.stride))
    return torch.cat(rows)
