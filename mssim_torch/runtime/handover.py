"""The autograd Function whose gradient is formed in the forward pass, and handed over later."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssim_torch.runtime import modes

# A differentiable value, and beside it a tensor that is constant in the images, or None.
Outputs = tuple[Tensor, Tensor | None]
Gradients = tuple[Tensor | None, Tensor | None]
# From the operands and the value's gradient to the two images'. It may use its buffers up.
Deliver = Callable[[Any, Tensor], Gradients]


class Recipe(NamedTuple):
    """Two ways to one function of `(operands, plan)`. The first two operands are the images."""

    # On kernels, outside autograd. It is also told which of the two gradients are wanted.
    direct: Callable[[Any, Any, bool, bool], tuple[Outputs, Deliver]]
    # In operations that torch can trace, and differentiate to any order in any operand.
    composed: Callable[[Any, Any], Outputs]


def evaluate(recipe: Recipe, operands: Any, plan: Any) -> Outputs:
    if modes.is_watched():
        return recipe.composed(operands, plan)
    recording, wanted = torch.is_grad_enabled(), False
    for place, tensor in enumerate(operands):
        if tensor is not None:
            needs_gradient = recording and tensor.requires_grad
            if modes.is_wrapper(tensor) or (needs_gradient and place >= 2):
                return recipe.composed(operands, plan)
            wanted = wanted or needs_gradient
    if wanted:
        outputs: Outputs = _Handover.apply(operands[0], operands[1], (recipe, operands, plan))
        return outputs
    return recipe.direct(operands, plan, False, False)[0]


class _Handover(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor | None, call: tuple[Recipe, Any, Any]) -> Outputs:
        recipe, operands, plan = call
        outputs, ctx.deliver = recipe.direct(operands, plan, *ctx.needs_input_grad[:2])
        ctx.call = recipe, type(operands), plan
        ctx.save_for_backward(*operands)
        ctx.set_materialize_grads(False)
        if outputs[1] is not None:
            ctx.mark_non_differentiable(outputs[1])
        return outputs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, _: Any) -> Any:
        deliver, ctx.deliver = ctx.deliver, None
        (recipe, kind, plan), wanted = ctx.call, ctx.needs_input_grad[:2]
        operands = kind(*ctx.saved_tensors)
        if upstream is None:
            return None, None, None
        if torch.is_grad_enabled() or not modes.is_plain(upstream):
            return *_by_autograd(recipe, operands, plan, wanted, upstream), None
        deliver = deliver or recipe.direct(operands, plan, *wanted)[1]  # a second backward
        return *deliver(operands, upstream), None


def _by_autograd(
    recipe: Recipe, operands: Any, plan: Any, wanted: tuple[bool, ...], upstream: Tensor
) -> list[Tensor | None]:
    """The gradients where they must be differentiable in turn, or `upstream` is not plain."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep the two apart even if input and target are one tensor.
        images = [t.view_as(t) if want else t for t, want in zip(operands, wanted, strict=False)]
        value = recipe.composed(type(operands)(*images, *operands[2:]), plan)[0]
    leaves = [image for image, want in zip(images, wanted, strict=True) if want]
    found = iter(torch.autograd.grad(value, leaves, upstream, create_graph=graph))
    return [next(found) if want else None for want in wanted]
