"""From the sums that kernels leave to one number for each image, and from those to the loss."""

from collections.abc import Sequence

from torch import Tensor

from mssim_torch.kernels.reduction import eager
from mssim_torch.kernels.reduction.eager import Sums, added_up, weighted_mean
from mssim_torch.kernels.reduction.spec import Plan, Result, as_parts, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = [
    "Plan",
    "Result",
    "Sums",
    "added_up",
    "as_parts",
    "reduce",
    "reduce_each_channel",
    "weighted_mean",
]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle, auxiliary=True)


def reduce(terms: Sequence[Tensor], plan: Plan, want_slopes: bool = False) -> Result:
    """Differentiable in the terms. The slopes serve callers that work outside autograd."""
    if plan.reduction != "weighted_mean":
        return _operation(tuple(terms), plan, want_slopes)
    # The whole batch is one image with all the planes as its channels.
    _, images, channels, _ = terms[0].shape
    merged = [term.flatten(1, 2).unsqueeze(1) if images else term for term in terms]
    loss, counted, slopes = reduce(merged, _with_reduction(plan, "mean"), want_slopes)
    slopes = None if slopes is None else slopes.reshape(len(terms), images, channels)
    return Result(loss, counted, slopes)


def _with_reduction(plan: Plan, reduction: str) -> Plan:
    return Plan(plan.weights, plan.product, reduction, plan.dtype, plan.backend)


def reduce_each_channel(terms: Sequence[Tensor], plan: Plan, want_slopes: bool = False) -> Result:
    """`reduce` with a last axis of channels in the loss and the count. Each plane stands alone."""
    _, images, channels, _ = terms[0].shape
    alone = _with_reduction(plan, "none")
    if plan.reduction == "weighted_mean" and images:  # each channel is an image of its planes
        swapped = [term.transpose(1, 2).contiguous() for term in terms]
        loss, _, slopes = reduce(swapped, alone, want_slopes)
        return Result(loss, None, None if slopes is None else slopes.transpose(1, 2).contiguous())
    planes = [term.flatten(1, 2).unsqueeze(2) for term in terms]
    loss, _, slopes = reduce(planes, alone, want_slopes)
    loss = loss.reshape(images, channels)
    slopes = None if slopes is None else slopes.reshape(len(terms), images, channels)

    counted = None
    widest = terms[0] if plan.product else terms[-1]  # pixels can have weight where no window has
    if widest.shape[0] == 2:
        counted = (widest[1].sum(2) != 0).sum(0)
    if plan.reduction == "none":
        return Result(loss, counted, slopes)
    divisor = 1 if plan.reduction == "sum" else images if counted is None else counted.clamp_min(1)
    return Result(loss.sum(0) / divisor, counted, None if slopes is None else slopes / divisor)
