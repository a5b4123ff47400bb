"""Matching in plain torch, one row of displacements at a time."""

import torch
import torch.nn.functional as F

from mssim_torch.kernels.matching.spec import FAR, Operands, Plan, Result


def run(operands: Operands, plan: Plan) -> Result:
    """All distances of each patch on the grid, and then the smallest of them."""
    planes = operands.planes
    span = 2 * plan.reach + 1
    height, width = planes.shape[1:]
    padded = F.pad(planes, (plan.reach,) * 4, value=FAR)
    rows = []
    for down in range(span):
        shifted = padded[:, down : down + height].unfold(2, width, 1).permute(2, 0, 1, 3)
        squares = (shifted - planes).square_()
        summed = squares[:, 0] if len(planes) == 1 else squares.sum(1)
        rows.append(F.avg_pool2d(summed, plan.side, plan.stride))
    distances = torch.cat(rows)
    distances[span * span // 2].fill_(-1)  # the grid's own patch is always a member
    nearest = distances.permute(1, 2, 0).topk(plan.group_size, largest=False, sorted=False).indices
    tops, lefts = (
        plan.stride * torch.arange(n, device=planes.device) - plan.reach for n in plan.grid(planes)
    )
    corners = (tops[:, None, None] + nearest // span) * width + lefts[:, None] + nearest % span
    return Result(corners.int())
