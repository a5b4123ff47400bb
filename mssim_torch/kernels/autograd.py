"""The autograd Functions. Each forms the closed-form gradient in the same pass as the value."""

from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels import backends, eager
from mssim_torch.kernels.modes import is_forward_mode, is_plain, is_transformed
from mssim_torch.kernels.operator import Outputs, flatten, ssim_pass, unflatten
from mssim_torch.kernels.plan import Operands, Plan, Result, spread, working_dtype


def evaluate(operands: Operands, plan: Plan) -> tuple[Tensor, Tensor | None]:
    """The plan's value and the weights' sums, differentiable in the images and the weight."""
    x, y, weight = operands.x, operands.y, operands.weight
    recording = torch.is_grad_enabled()
    want_x, want_y = recording and x.requires_grad, recording and y.requires_grad
    if is_plain(x, y, weight) and not (recording and weight is not None and weight.requires_grad):
        if want_x or want_y:
            return _Direct.apply(x, y, operands, plan)
        return backends.run(operands, plan, False, False)[:2]
    # Neither forward mode nor a compiled `torch.func` can take a custom Function.
    if is_forward_mode() or (torch.compiler.is_compiling() and is_transformed()):
        result = eager.run(operands, plan, False, False)
    elif plan.output == "map":
        return _call(operands, plan, False, False)[0], None
    else:
        result = _composable(operands, plan, want_x, want_y)
    return result.value, result.mass


def value_and_gradient(operands: Operands, plan: Plan) -> Result:
    """The plan's value with its gradient for x, outside autograd."""
    plain = is_plain(operands.x, operands.y, operands.weight)
    return (backends.run if plain else _composable)(operands, plan, True, False)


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
    return eager.with_l1(result, operands, plan)


def _call(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Outputs:
    arguments = flatten(operands, plan, want_x, want_y)
    outputs: Outputs = _Composable.apply(*arguments) if is_transformed() else ssim_pass(*arguments)
    return outputs


def _through_map(operands: Operands, plan: Plan, upstream: Tensor) -> tuple[Operands, Plan]:
    """The sums whose gradient is the map's vector-Jacobian product."""
    return operands.but(weight=upstream), plan.but(output="planes", scale=-1.0)


class _Direct(torch.autograd.Function):
    """The ordinary call, with the least overhead. The first backward hands the gradient over."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, operands: Operands, plan: Plan) -> Any:
        wanted = (False, False) if plan.output == "map" else ctx.needs_input_grad[:2]
        result = backends.run(operands, plan, *wanted)
        ctx.plan, ctx.gradients = plan, None if plan.output == "map" else result[2:]
        ctx.save_for_backward(*operands)
        if result.mass is not None:
            ctx.mark_non_differentiable(result.mass)
        return result.value, result.mass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: Any) -> Any:
        gradients, ctx.gradients = ctx.gradients, None
        operands, plan, wanted = Operands(*ctx.saved_tensors), ctx.plan, ctx.needs_input_grad[:2]
        is_map = plan.output == "map"
        if is_map:
            operands, plan = _through_map(operands, plan, upstream)
        if torch.is_grad_enabled() or not is_plain(upstream):
            compute = eager.run if torch._C._functorch.is_legacy_batchedtensor(upstream) else None
            gradients = (compute or _composable)(operands, plan, *wanted)[2:]
            if not is_map:
                gradients = [g if g is None else g * spread(upstream, g) for g in gradients]
            return *gradients, None, None
        if gradients is None:
            gradients = backends.run(operands, plan, *wanted)[2:]
        if not (is_map or (upstream.is_cpu and upstream.dim() == 0 and upstream.item() == 1)):
            for gradient in gradients:
                if gradient is not None:
                    gradient.mul_(spread(upstream, gradient))
        return *gradients, None, None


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
            gradients = _composable(*_through_map(operands, plan, by_value), *wanted[:2])[2:]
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
        result = eager.run(changed, plan, by_x is not None, by_y is not None)
        return [gradient for gradient in result[2:] if gradient is not None]

    dtype = working_dtype(operands.x, operands.y)
    pullback = torch.func.vjp(gradients, *[t.to(dtype) for t in operands[:3] if t is not None])[1]
    products: tuple[Tensor, ...] = pullback([by for by in (by_x, by_y) if by is not None])
    return products


torch.library.register_autograd(
    ssim_pass, _Composable.backward, setup_context=_Composable.setup_context
)
