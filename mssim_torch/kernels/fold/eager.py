"""The last step of a backward pass in plain torch, in place."""

from torch import Tensor

from mssim_torch.kernels.fold.spec import Operands, Plan, Result
from mssim_torch.kernels.pyramid import halving_adjoint
from mssim_torch.runtime.tensors import spread
from mssim_torch.window import fold


def run(operands: Operands, plan: Plan) -> Result:
    gradient = unpadded(operands.gradient, plan)
    factors = product(operands.upstream, operands.slopes)
    if factors is not None:
        gradient = gradient.mul_(spread(factors, gradient))
    if operands.other is not None:
        factors = product(operands.upstream, operands.other_slopes)
        assert factors is not None
        gradient = gradient.addcmul_(operands.other, spread(factors, gradient))
    if operands.coarser is not None:
        gradient += halving_adjoint(operands.coarser, gradient.shape)
    return Result(gradient)


def unpadded(gradient: Tensor, plan: Plan) -> Tensor:
    return fold(gradient, plan.window) if plan.window and plan.window.copies_pixels() else gradient


def product(upstream: Tensor | None, slopes: Tensor | None) -> Tensor | None:
    """None for 1, which spares the usual step a pass over its gradient."""
    if upstream is None or (upstream.is_cpu and upstream.dim() == 0 and upstream.item() == 1):
        return slopes
    return upstream if slopes is None else slopes * spread(upstream, slopes)
