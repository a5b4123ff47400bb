"""Block averages, for the multi-scale pyramid and for Wang's automatic downsampling."""

import torch
from torch import Tensor

from mssim_torch.kernels.pyramid import eager
from mssim_torch.kernels.pyramid.eager import block_mean, halving_adjoint, masked_mean
from mssim_torch.kernels.pyramid.spec import Operands, Plan, halved_shape, obstacle
from mssim_torch.runtime import closed_form
from mssim_torch.runtime.closed_form import Backward, Gradients, Outputs, Recipe
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.modes import needs_gradient

__all__ = ["block_mean", "halve", "halve_pair", "halved_shape", "halving_adjoint", "masked_mean"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle, auxiliary=True)


def halve(images: Tensor, dtype: torch.dtype, backend: str) -> Tensor:
    """`block_mean` by 2, differentiable."""
    return closed_form.evaluate(_RECIPE, Operands(images), Plan(dtype, backend)).value


def halve_pair(
    x: Tensor, y: Tensor, dtype: torch.dtype, backend: str, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`halve` of both, in one launch unless a gradient is needed. With a mask, `masked_mean`."""
    if mask is None and needs_gradient(x, y):
        return halve(x, dtype, backend), halve(y, dtype, backend)
    halved = _operation(Operands(x, y, mask), Plan(dtype, backend))
    assert halved.y is not None
    return halved.x, halved.y


def _fused(
    operands: Operands, plan: Plan, want_x: bool, want_y: bool
) -> tuple[Outputs, Backward[Operands]]:
    def spread_back(saved: Operands, upstream: Tensor) -> Gradients:
        return Gradients(halving_adjoint(upstream, saved.x.shape))

    return Outputs(_operation.run(operands, plan).x), spread_back


def _composed(operands: Operands, plan: Plan) -> Outputs:
    return Outputs(block_mean(operands.x, 2, plan.dtype))


_RECIPE = Recipe(_fused, _composed)
