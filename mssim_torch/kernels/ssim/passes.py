"""One pass on the plan's backend, outside autograd."""

from torch import Tensor

from mssim_torch.kernels import fold
from mssim_torch.kernels.ssim import eager
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result, obstacle
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.handover import Gradients

_operation = Operation(__package__, eager.run, ("numba", "triton"), obstacle)


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    if want_y and not want_x:  # SSIM is symmetric, so kernels only need x alone or both
        swapped = _operation.run(operands.swapped(), plan, True, False)
        return Result(swapped.value, swapped.mass, None, swapped.grad_x)
    return _operation.run(operands, plan, want_x, want_y)


def run_and_fold(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """`run`, with gradients of the images' own shape."""
    result = run(operands, plan, want_x, want_y)
    if not plan.window.copies_pixels():
        return result
    return Result(result.value, result.mass, *delivered(result[2:], (None, None), plan, None))


def delivered(
    gradients: Gradients, images: Gradients, plan: Plan, upstream: Tensor | None
) -> Gradients:
    """A pass's gradients, folded and multiplied by `upstream`. Their buffers are used up."""
    folding = fold.Plan(plan.window, plan.backend)
    (grad_x, grad_y), (x, y) = gradients, images
    return (
        None if grad_x is None else fold.finish(fold.Operands(grad_x, x, upstream), folding),
        None if grad_y is None else fold.finish(fold.Operands(grad_y, y, upstream), folding),
    )
