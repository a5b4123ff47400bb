"""`ClosedFormGradient`, the autograd Function of every loss here, and the calls that go around it.

A fused kernel forms the gradient in the same pass as the value. So forward keeps that gradient, and
backward only has to scale it by the gradient that comes from above, the *upstream* one.

Torch's tracers cannot see into a kernel, and its gradient cannot be differentiated again. So a
function under `@closed_form` has two ways to its result. The *composed* way is its body, which
torch can trace, and differentiate to any order in any tensor. The *fused* way runs on kernels:

    the call                                                   the way
    --------------------------------------------------------   ------------------------------
    needs no gradient                                          fused
    needs the gradient of one image or both                    fused, in `ClosedFormGradient`
    needs that of a weight too                                 composed
    runs under torch.compile, export, jit.trace or torch.func  composed
    uses forward mode, or a tensor subclass such as DTensor    composed

A backward pass with `create_graph=True` also turns to the composed way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from mssim_torch.runtime import modes
from mssim_torch.runtime.steps import Arguments, Planned, planned
from mssim_torch.runtime.tensors import Tensors

# The `ctx` of an autograd Function. It takes any attribute, and torch's own type lacks its members.
Context: TypeAlias = Any


class Outputs(NamedTuple):
    value: Tensor
    beside: Tensor | None = None  # something that does not depend on the images, such as a count


class Gradients(NamedTuple):
    x: Tensor | None
    y: Tensor | None = None


# From the upstream gradient and the tensors to the images' gradients. It serves only once.
Backward: TypeAlias = Callable[..., Gradients]
Fused: TypeAlias = Callable[..., tuple[Outputs, Backward]]  # of the tensors, outside autograd


def closed_form(
    prepare: Callable[..., Fused],
) -> "Callable[[Callable[Arguments, Outputs]], ClosedForm[Arguments]]":
    """Decorate the composed way. Its first tensors are the images: one, or x and y.

    `prepare` takes the same arguments, and `want_x` and `want_y` for the gradients that are needed.
    It returns the fused way for tensors with these layouts.
    """
    return lambda composed: ClosedForm(composed, prepare)


class _Ways(NamedTuple):
    """Functions of the tensors alone."""

    fused: Fused
    composed: Callable[..., Outputs]
    either: Callable[..., Outputs]  # it chooses anew


class ClosedForm(Planned[Arguments, tuple[Tensor, Tensor | None]]):
    """Its steps give the `Outputs` as a plain tuple, as autograd does."""

    def __init__(
        self, composed: Callable[Arguments, Outputs], prepare: Callable[..., Fused]
    ) -> None:
        self.composed = composed
        self.prepare = prepare

    def __call__(self, *tensors: Arguments.args, **options: Arguments.kwargs) -> Outputs:
        if modes.is_watched():
            return self.composed(*tensors, **options)
        given: Any = tensors
        return Outputs._make(planned(self.step, *given, **options).run(*given))

    def first_call(
        self, *tensors: Any, **options: Any
    ) -> tuple[tuple[Tensor, Tensor | None], Callable[..., Outputs] | None]:
        if modes.is_watched():
            return self.composed(*tensors, **options), None
        way = self._way(tensors, options)
        return way(*tensors), way

    def _way(self, like: Tensors, options: dict[str, Any]) -> Callable[..., Outputs]:
        """By the table above."""
        composed: Callable[..., Outputs] = partial(self.composed, **options)
        is_wrapped = any(modes.is_wrapper(tensor) for tensor in like if tensor is not None)
        if is_wrapped or modes.needs_gradient(*like[2:]):
            return composed
        want_x = modes.needs_gradient(like[0])
        want_y = modes.needs_gradient(*like[1:2])
        fused = self.prepare(*like, want_x=want_x, want_y=want_y, **options)
        if not (want_x or want_y):
            return partial(_without_gradient, fused)
        return partial(ClosedFormGradient.apply, _Ways(fused, composed, partial(self, **options)))


def _without_gradient(fused: Fused, *tensors: Tensor | None) -> Outputs:
    outputs, _ = fused(*tensors)
    return outputs


class ClosedFormGradient(torch.autograd.Function):
    """Forward runs the kernels, which give value and gradient. Backward scales that gradient."""

    @staticmethod
    def forward(ctx: Context, ways: _Ways, *tensors: Tensor | None) -> tuple[Tensor, Tensor | None]:
        (value, beside), ctx.finish = ways.fused(*tensors)
        ctx.ways = ways
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        if beside is not None:
            ctx.mark_non_differentiable(beside)
        # Autograd would forbid changing a view in place, as `loss *= w` does.
        return value.detach() if value._is_view() else value, beside

    @staticmethod
    def backward(ctx: Context, upstream: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        """None for the ways, and then a gradient or None for each tensor."""
        finish = ctx.finish
        ctx.finish = None  # its buffers become the result
        tensors = ctx.saved_tensors
        if upstream is None:
            gradients = Gradients(None)
        elif torch.is_grad_enabled() or not modes.is_plain(upstream):
            gradients = _by_autograd(ctx.ways.composed, tensors, ctx.needs_input_grad, upstream)
        elif finish is None:  # after retain_graph=True; a hook may have changed the layouts
            gradients = _by_autograd(ctx.ways.either, tensors, ctx.needs_input_grad, upstream)
        else:
            gradients = finish(upstream, *tensors)
        return None, *gradients[: len(tensors)], *[None] * (len(tensors) - 2)


def _by_autograd(
    way: Callable[..., Outputs], saved: Tensors, is_needed: tuple[bool, ...], upstream: Tensor
) -> Gradients:
    """Compute the value again, and differentiate that. `is_needed` is the Function's own."""
    create_graph = torch.is_grad_enabled()
    wanted = is_needed[1:3]
    tensors = list(saved)
    leaves = []
    with torch.inference_mode(False), torch.enable_grad():
        for place, image in enumerate(saved[:2]):
            if image is not None and wanted[place]:
                # A view keeps the two apart even if input and target are one tensor.
                tensors[place] = view = image.view_as(image)
                leaves.append(view)
        value = way(*tensors).value
    found = iter(torch.autograd.grad(value, leaves, upstream, create_graph=create_graph))
    return Gradients(*[next(found) if want else None for want in wanted])
