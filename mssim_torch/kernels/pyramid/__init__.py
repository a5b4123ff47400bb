"""Block averages, for the multi-scale pyramid and for Wang's automatic downsampling."""

from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid import eager
from mssim_torch.kernels.pyramid.eager import block_mean, halving_adjoint
from mssim_torch.kernels.pyramid.spec import Operands, Plan, obstacle
from mssim_torch.runtime import handover
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.modes import needs_gradient

__all__ = ["block_mean", "halve", "halving_adjoint"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle, auxiliary=True)


def halve(x: Tensor, y: Tensor | None, dtype: torch.dtype, backend: str) -> tuple[Tensor, Any]:
    """`block_mean` by 2 of one tensor or two, differentiable."""
    plan = Plan(dtype, backend)
    if not needs_gradient(x, y):
        return _operation(Operands(x, y), plan)
    coarse = [handover.evaluate(_RECIPE, Operands(t), plan)[0] for t in (x, y) if t is not None]
    return coarse[0], None if y is None else coarse[1]


def _direct(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Any:
    def deliver(saved: Operands, upstream: Tensor) -> handover.Gradients:
        return halving_adjoint(upstream, saved.x.shape), None

    return (_operation.run(operands, plan).x, None), deliver


def _composed(operands: Operands, plan: Plan) -> handover.Outputs:
    return block_mean(operands.x, 2, plan.dtype), None


_RECIPE = handover.Recipe(_direct, _composed)
