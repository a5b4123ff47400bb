"""The pass under autograd: handed over in an ordinary call, else on the registered operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels.ssim import eager, passes
from mssim_torch.kernels.ssim.operator import Outputs, flatten, ssim_pass, unflatten
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime import handover
from mssim_torch.runtime.modes import (
    is_forward_mode,
    is_plain,
    is_sharded,
    is_transformed,
    needs_gradient,
)
from mssim_torch.runtime.shards import Tensors, on_own_images, summed
from mssim_torch.runtime.tensors import spread, working_dtype


def evaluate(operands: Operands, plan: Plan) -> handover.Outputs:
    """The plan's value and the weights' sums, differentiable in the images and the weight."""
    return handover.evaluate(_MAP if plan.output == "map" else _SUMS, operands, plan)


def value_and_gradient(operands: Operands, plan: Plan) -> Result:
    """The plan's value with its gradient for x, outside autograd."""
    if is_plain(*operands):
        return passes.run_and_fold(operands, plan, True, False)
    if is_sharded(operands.x):
        return Result(*_by_shards(value_and_gradient, operands, plan))
    compute = eager.run_and_fold if plan.backend == "eager" else _composable
    return compute(operands, plan, True, False)


def in_plain_torch(operands: Operands, plan: Plan) -> handover.Outputs:
    """`evaluate` with autograd's own gradient, for which the taps need not be symmetric."""
    result = eager.run(operands, plan, False, False)
    return result.value, result.mass


def _by_shards(compute: Callable[[Operands, Plan], Tensors], operands: Operands, plan: Plan) -> Any:
    """Each process computes for its own images. Only a total needs the others."""
    is_total = plan.output == "total"
    own_plan = plan.but(output="planes") if is_total else plan
    value, *rest = on_own_images(lambda *own: compute(Operands(*own), own_plan), operands)
    assert value is not None
    return summed(value) + plan.bias if is_total else value, *rest


def _direct_sums(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Any:
    value, mass, grad_x, grad_y = passes.run(operands, plan, want_x, want_y)

    def deliver(saved: Operands, upstream: Tensor) -> handover.Gradients:
        return passes.delivered(grad_x, saved.x, plan, upstream), passes.delivered(
            grad_y, saved.y, plan, upstream
        )

    return (value, mass), deliver


def _direct_map(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Any:
    def deliver(saved: Operands, upstream: Tensor) -> handover.Gradients:
        result = passes.run(*_through_map(saved, plan, upstream), want_x, want_y)
        return passes.delivered(result.grad_x, saved.x, plan, None), passes.delivered(
            result.grad_y, saved.y, plan, None
        )

    return (passes.run(operands, plan, False, False).value, None), deliver


def _composed(operands: Operands, plan: Plan) -> handover.Outputs:
    if is_sharded(operands.x):
        value, mass = _by_shards(evaluate, operands, plan)
        return value, mass
    # Neither forward mode nor a compiled `torch.func` can take a custom Function.
    is_nested = torch.compiler.is_compiling() and is_transformed()
    if plan.backend == "eager" or is_forward_mode() or is_nested:
        return in_plain_torch(operands, plan)
    if plan.output == "map":
        return _call(operands, plan, False, False)[0], None
    result = _composable(operands, plan, needs_gradient(operands.x), needs_gradient(operands.y))
    return result.value, result.mass


_SUMS, _MAP = handover.Recipe(_direct_sums, _composed), handover.Recipe(_direct_map, _composed)


def _composable(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """Sums and their gradients, as differentiable results of the registered operator."""
    sums, mass, grad_x, grad_y = _call(operands, plan.but(output="planes"), want_x, want_y)
    value = sums * plan.scale
    result = Result(
        value.sum() + plan.bias if plan.output == "total" else value,
        None if operands.weight is None else mass,
        grad_x * plan.scale if want_x else None,
        grad_y * plan.scale if want_y else None,
    )
    return eager.finished(result, operands, plan)


def _call(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Outputs:
    arguments = flatten(operands, plan, want_x, want_y)
    outputs: Outputs = _Composable.apply(*arguments) if is_transformed() else ssim_pass(*arguments)
    return outputs


def _through_map(operands: Operands, plan: Plan, upstream: Tensor) -> tuple[Operands, Plan]:
    """The sums whose gradient is the map's vector-Jacobian product."""
    return operands.but(weight=upstream), plan.but(output="planes", scale=-1.0)


class _Composable(torch.autograd.Function):
    """The operator's derivatives of any order, for `torch.func` and for traced graphs.

    The gradients are outputs too. First derivatives are then products with them, and only a
    derivative of those products needs the eager closed form.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return ssim_pass(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.plan, *ctx.computed = unflatten(inputs)
        ctx.save_for_backward(*inputs[:5], *output[2:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, by_value: Any, by_mass: Any, *by_gradients: Any) -> Any:
        saved, plan = ctx.saved_tensors, ctx.plan
        operands, gradients, wanted = Operands(*saved[:5]), saved[5:], ctx.needs_input_grad[:3]
        terms: list[list[Tensor]] = [[], [], []]
        if by_value is not None and plan.output == "map":
            # The older `vmap` of `is_grads_batched` has no way into the operator.
            is_batched = torch._C._functorch.is_legacy_batchedtensor(by_value)
            compute = eager.run_and_fold if is_batched else _composable
            gradients = compute(*_through_map(operands, plan, by_value), *wanted[:2])[2:]
            terms = [[] if g is None else [g] for g in (*gradients, None)]
        elif by_value is not None:
            # A batched tensor hides from the forward pass that it requires a gradient.
            if any(want and not have for want, have in zip(wanted, ctx.computed, strict=False)):
                gradients = _call(operands, plan, *wanted[:2])[2:]
            for i in (0, 1):
                terms[i] += [gradients[i] * spread(by_value, operands.x)] if wanted[i] else []
            if wanted[2]:
                ssim_map = _call(operands, plan.but(output="map"), False, False)[0]
                terms[2].append((1 - ssim_map) * spread(by_value, ssim_map))
        if operands.weight is not None and wanted[2] and plan.output != "map":
            if by_mass is not None:
                terms[2].append(spread(by_mass, operands.x).expand(_map_shape(operands, plan)))
            terms[2] = [term.sum_to_size(operands.weight.shape) for term in terms[2]]
        by_gradients = tuple(
            by if have else None for by, have in zip(by_gradients, ctx.computed, strict=True)
        )
        if any(by is not None for by in by_gradients):
            for i, term in enumerate(_second_order(operands, plan, *by_gradients)):
                terms[i] += [term] if wanted[i] else []
        totals = [sum(parts[1:], parts[0]) if parts else None for parts in terms]
        return *totals, *[None] * (len(ctx.needs_input_grad) - 3)


def _map_shape(operands: Operands, plan: Plan) -> list[int]:
    return plan.window.map_shape(operands.x.shape)


def _second_order(operands: Operands, plan: Plan, by_x: Any, by_y: Any) -> tuple[Tensor, ...]:
    """The vector-Jacobian product of the two gradients, for x, y and the weight if any."""

    def gradients(*tensors: Tensor) -> list[Tensor]:
        changed = Operands(*tensors, *operands[len(tensors) :])
        result = eager.run_and_fold(changed, plan, by_x is not None, by_y is not None)
        return [gradient for gradient in result[2:] if gradient is not None]

    dtype = working_dtype(operands.x, operands.y)
    pullback = torch.func.vjp(gradients, *[t.to(dtype) for t in operands[:3] if t is not None])[1]
    products: tuple[Tensor, ...] = pullback([by for by in (by_x, by_y) if by is not None])
    return products


torch.library.register_autograd(
    ssim_pass, _Composable.backward, setup_context=_Composable.setup_context
)
