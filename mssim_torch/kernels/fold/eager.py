"""The last step of a backward pass in plain torch, in place."""

from torch import Tensor

from mssim_torch.kernels.fold.spec import Operands, Plan, Result
from mssim_torch.kernels.pyramid import halving_adjoint
from mssim_torch.runtime.tensors import spread
from mssim_torch.window import fold

_WORTH_SPARING = 4096  # pixels; fewer are multiplied as quickly as the factor is read


def run(operands: Operands, plan: Plan) -> Result:
    gradient = scaled(
        unpadded(operands.gradient, plan), product(operands.upstream, operands.slopes)
    )
    if operands.other is not None:
        factors = product(operands.upstream, operands.other_slopes)
        assert factors is not None
        gradient = gradient.addcmul_(operands.other, spread(factors, gradient))
    if operands.coarser is not None:
        gradient += halving_adjoint(operands.coarser, gradient.shape)
    return Result(gradient)


def unpadded(gradient: Tensor, plan: Plan) -> Tensor:
    return fold(gradient, plan.window) if plan.window else gradient


def product(upstream: Tensor | None, slopes: Tensor | None) -> Tensor | None:
    if upstream is None or slopes is None:
        return slopes if upstream is None else upstream
    return slopes * spread(upstream, slopes)


def scaled(gradient: Tensor, factors: Tensor | None) -> Tensor:
    if factors is None:
        return gradient
    if factors.dim() > 0:
        return gradient.mul_(spread(factors, gradient))
    # Where reading it costs no wait, the usual factor of 1 spares a pass.
    is_one = factors.is_cpu and gradient.numel() >= _WORTH_SPARING and factors.item() == 1
    return gradient if is_one else gradient.mul_(factors)
