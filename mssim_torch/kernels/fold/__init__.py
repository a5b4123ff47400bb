"""From a kernel's gradient to an image's: fold the padding back, scale, and add other terms."""

from torch import Tensor

from mssim_torch.kernels.fold import eager
from mssim_torch.kernels.fold.eager import scaled
from mssim_torch.kernels.fold.spec import Operands, Plan, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Operands", "Plan", "finish", "scaled", "suits"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle, auxiliary=True)


def finish(operands: Operands, plan: Plan) -> Tensor:
    """An image's gradient, by the formula in `spec.Operands`."""
    if _is_one_product(operands, plan):
        return scaled(operands.gradient, operands.upstream)
    return _operation.run(operands, plan).gradient


def _is_one_product(operands: Operands, plan: Plan) -> bool:
    """The usual case, in which torch's own launch costs the host least."""
    has_other_terms = operands.coarser is not None or operands.other is not None
    if plan.window or operands.slopes is not None or has_other_terms:
        return False
    return operands.image is None or suits(operands.gradient, operands.image)


def suits(gradient: Tensor, image: Tensor) -> bool:
    """Whether it has the image's shape, dtype and layout already."""
    is_alike = image.dtype == gradient.dtype and image.shape == gradient.shape
    return is_alike and image.stride() == gradient.stride()
