"""`ClosedFormGradient`, the autograd Function of every loss here, and the calls that go around it.

A fused kernel forms the gradient in the same pass as the value. So forward keeps that gradient, and
backward only has to scale it by the gradient that comes from above, the *upstream* one.

Torch's tracers cannot see into a kernel, and its gradient cannot be differentiated again. So each
loss is a `Recipe` with two ways to one result, and `evaluate` alone chooses between them:

    the call                                                   the way
    --------------------------------------------------------   ------------------------------
    needs no gradient                                          `fused`
    needs the gradient of one image or both                    `fused`, in `ClosedFormGradient`
    needs that of a weight too                                 `composed`
    runs under torch.compile, export, jit.trace or torch.func  `composed`
    uses forward mode, or a tensor subclass such as DTensor    `composed`

A backward pass with `create_graph=True` also turns to `composed`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from mssim_torch.runtime import modes
from mssim_torch.runtime.hints import Context, Tensors
from mssim_torch.runtime.tensors import rebuilt

# An operation's own named tuples. The first two operands are the images; the second may be None.
Operands = TypeVar("Operands", bound=Tensors)
Plan = TypeVar("Plan")


class Outputs(NamedTuple):
    value: Tensor
    beside: Tensor | None = None  # something that does not depend on the images, such as a count


class Gradients(NamedTuple):
    x: Tensor | None
    y: Tensor | None = None


# From the operands and the upstream gradient to the images'. It may overwrite what forward kept.
Backward: TypeAlias = Callable[[Operands, Tensor], Gradients]


@dataclass(frozen=True)
class Recipe(Generic[Operands, Plan]):
    """Two ways to one function of `(operands, plan)`."""

    # On kernels, outside autograd. It is told whether the gradients of x and of y are wanted.
    fused: Callable[[Operands, Plan, bool, bool], tuple[Outputs, Backward[Operands]]]
    # In operations that torch can trace, and differentiate to any order in any operand.
    composed: Callable[[Operands, Plan], Outputs]


def evaluate(recipe: Recipe[Operands, Plan], operands: Operands, plan: Plan) -> Outputs:
    """The recipe's outputs, differentiable, by the way that the table above gives."""
    if modes.is_watched():
        return recipe.composed(operands, plan)
    is_recording = torch.is_grad_enabled()
    is_wanted = False
    for place, tensor in enumerate(operands):
        if tensor is not None:
            needs_gradient = is_recording and tensor.requires_grad
            if modes.is_wrapper(tensor) or (needs_gradient and place >= 2):
                return recipe.composed(operands, plan)
            is_wanted = is_wanted or needs_gradient
    if is_wanted:
        x, y = operands[:2]
        # In a tuple, autograd does not search the other arguments for tensors.
        return Outputs._make(ClosedFormGradient.apply(x, y, (recipe, operands, plan)))
    outputs, _ = recipe.fused(operands, plan, False, False)
    return outputs


class ClosedFormGradient(torch.autograd.Function):
    """Forward runs the kernels, which give value and gradient. Backward scales that gradient."""

    @staticmethod
    def forward(
        ctx: Context,
        x: Tensor,
        y: Tensor | None,
        call: tuple[Recipe[Operands, Plan], Operands, Plan],
    ) -> tuple[Tensor, Tensor | None]:
        """`x` and `y` are the call's images again, so that autograd sees them as inputs."""
        recipe, operands, plan = call
        want_x, want_y, _ = ctx.needs_input_grad
        (value, beside), ctx.finish = recipe.fused(operands, plan, want_x, want_y)
        ctx.call = recipe, type(operands), plan
        ctx.save_for_backward(*operands)
        ctx.set_materialize_grads(False)
        if beside is not None:
            ctx.mark_non_differentiable(beside)
        # Autograd would forbid changing a view in place, as `loss *= w` does.
        return value.detach() if value._is_view() else value, beside

    @staticmethod
    def backward(ctx: Context, upstream: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        """The gradients of x and y, and None for `call`."""
        finish = ctx.finish
        ctx.finish = None  # its buffers become the result, so it serves only once
        recipe, record, plan = ctx.call
        operands = record(*ctx.saved_tensors)
        want_x, want_y, _ = ctx.needs_input_grad
        if upstream is None:
            return None, None, None
        if torch.is_grad_enabled() or not modes.is_plain(upstream):
            return *_by_autograd(recipe, operands, plan, (want_x, want_y), upstream), None
        if finish is None:  # a second backward pass, after retain_graph=True
            _, finish = recipe.fused(operands, plan, want_x, want_y)
        return *finish(operands, upstream), None


def _by_autograd(
    recipe: Recipe[Operands, Plan],
    operands: Operands,
    plan: Plan,
    wanted: tuple[bool, bool],
    upstream: Tensor,
) -> Gradients:
    """The gradients where they must be differentiable in turn, or `upstream` is not plain."""
    create_graph = torch.is_grad_enabled()
    tensors = list(operands)
    leaves = []
    with torch.enable_grad():
        for place, image in enumerate(operands[:2]):
            if image is not None and wanted[place]:
                # A view keeps the two apart even if input and target are one tensor.
                tensors[place] = view = image.view_as(image)
                leaves.append(view)
        value = recipe.composed(rebuilt(operands, tensors), plan).value
    found = iter(torch.autograd.grad(value, leaves, upstream, create_graph=create_graph))
    return Gradients(*[next(found) if want else None for want in wanted])
