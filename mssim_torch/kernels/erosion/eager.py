"""Erosion in plain torch."""

import torch

from mssim_torch.kernels.erosion.spec import Operands, Plan, Result
from mssim_torch.window import whole_windows


def run(operands: Operands, plan: Plan) -> Result:
    whole = whole_windows(operands.mask, plan.window)
    return Result(whole if operands.weight is None else torch.where(whole, operands.weight, 0))
