"""From the sums that kernels leave to one number for each image, and from those to the loss."""

from collections.abc import Sequence

from torch import Tensor

from mssim_torch.kernels.reduction import eager
from mssim_torch.kernels.reduction.eager import Sums, added_up, weighted_mean
from mssim_torch.kernels.reduction.spec import Plan, Result, as_parts, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Plan", "Result", "Sums", "added_up", "as_parts", "reduce", "weighted_mean"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle, auxiliary=True)


def reduce(terms: Sequence[Tensor], plan: Plan, want_slopes: bool = False) -> Result:
    """Differentiable in the terms. The slopes serve callers that work outside autograd."""
    return _operation(tuple(terms), plan, want_slopes)
