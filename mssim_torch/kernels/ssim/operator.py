"""The pass as the operator `mssim_torch::ssim_pass`, for compiling, export and `torch.func`.

A tracer records it as one node, and the kernels still run. Its gradients are outputs too, so a
first derivative is a product with them. Only a derivative of that product needs the eager closed
form.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch._functorch.autograd_function import VmapInfo

from mssim_torch.kernels.ssim.formula import completed, pass_and_fold, thinned
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result, behind_map, map_shape
from mssim_torch.runtime import modes
from mssim_torch.runtime.closed_form import Context, Gradients
from mssim_torch.runtime.tensors import spread, working_dtype
from mssim_torch.window import Window

# Exported programs hold this schema, so it must not change.
_library = torch.library.Library("mssim_torch", "DEF")
_library.define(
    "ssim_pass(Tensor x, Tensor y, Tensor? weight, Tensor? mask, Tensor? ranges, bool want_x, "
    "bool want_y, float[] taps, int[] sizes, str padding, float c1, float c2, float data_range, "
    "str backend, str output, bool luminance) -> (Tensor, Tensor, Tensor, Tensor)"
)
ssim_pass = torch.ops.mssim_torch.ssim_pass.default

Argument: TypeAlias = Any  # any of the schema's, which `flatten` and `_unflatten` alone take apart
_TENSORS = len(Operands._fields)
# What the schema has no place for follows the output's name: "planes, renormalized, strides 2 2".
_RENORMALIZED = "renormalized"
_STRIDES = "strides"
_EXPONENTS = "exponents"
_APART = "apart"


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """`pass_and_fold`, but traceable and with differentiable results."""
    if plan.output == "map":
        return Result(_call(operands, plan, False, False).value)
    sums, mass, grad_x, grad_y = _call(operands, plan.but(output="planes"), want_x, want_y)
    value = sums * plan.scale
    result = Result(
        value.sum() + plan.bias if plan.output == "total" else value,
        None if operands.weight is None else mass,
        grad_x * plan.scale if want_x else None,
        grad_y * plan.scale if want_y else None,
    )
    return completed(result, operands, plan)


class _Outputs(NamedTuple):
    """The operator's. Those that were not asked for are empty."""

    value: Tensor
    mass: Tensor
    grad_x: Tensor
    grad_y: Tensor


def _call(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> _Outputs:
    """`torch.func` cannot use the derivative that is registered with an operator."""
    arguments = flatten(operands, plan, want_x, want_y)
    if modes.is_transformed():
        return _Outputs(*TracedGradient.apply(*arguments))
    return _Outputs(*ssim_pass(*arguments))


def flatten(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> tuple[Argument, ...]:
    """The operator's arguments. Scales depend on shapes, so they stay outside, in the graph."""
    taps = [tap for axis in plan.window.taps for tap in axis]
    padding = plan.window.padding
    window = (taps, plan.window.sizes(), padding if isinstance(padding, str) else ",".join(padding))
    remarks = [_RENORMALIZED] if plan.renormalize else []
    remarks += [_APART] if plan.apart else []
    for name, numbers in ((_STRIDES, plan.strides), (_EXPONENTS, plan.exponents)):
        if numbers:
            remarks.append(" ".join([name, *[str(number) for number in numbers]]))
    output = ", ".join([plan.output, *remarks])
    constants = (plan.c1, plan.c2, plan.data_range, plan.backend, output, plan.luminance)
    return (*operands, want_x, want_y, *window, *constants)


def _unflatten(arguments: tuple[Argument, ...]) -> tuple[Operands, Plan, bool, bool]:
    want_x, want_y, every_tap, sizes, padding, *constants = arguments[_TENSORS:]
    remaining = iter(every_tap)
    taps = tuple(tuple(next(remaining) for _ in range(size)) for size in sizes)
    padding = tuple(padding.split(",")) if "," in padding else padding
    plan = Plan(Window(taps, padding), *constants)
    output, *remarks = plan.output.split(", ")
    numbers = {name: values for name, *values in map(str.split, remarks)}
    plan = plan.but(
        output=output,
        renormalize=_RENORMALIZED in numbers,
        strides=tuple(map(int, numbers.get(_STRIDES, ()))),
        exponents=tuple(map(float, numbers.get(_EXPONENTS, ()))) or None,
        apart=_APART in numbers,
    )
    return Operands(*arguments[:_TENSORS]), plan, want_x, want_y


def _compute(*arguments: Argument) -> tuple[Tensor, ...]:
    value, mass, grad_x, grad_y, _ = pass_and_fold(*_unflatten(arguments))
    outputs = value, mass, grad_x, grad_y
    return tuple(value.new_empty(0) if t is None else t.contiguous() for t in outputs)


def _shapes(*arguments: Argument) -> tuple[Tensor, ...]:
    """What `_compute` would return, without values."""
    operands, plan, want_x, want_y = _unflatten(arguments)
    x = operands.x
    is_map = plan.output == "map"
    shapes = (
        map_shape(plan, x.shape) if is_map else x.shape[:2],
        x.shape[:2] if operands.weight is not None and not is_map else (0,),
        x.shape if want_x else (0,),
        x.shape if want_y else (0,),
    )
    return tuple(x.new_empty(shape, dtype=working_dtype(x, operands.y)) for shape in shapes)


def _batched(
    info: VmapInfo, mapped_axes: Sequence[int | None], *arguments: Argument
) -> tuple[tuple[Tensor, ...], tuple[int | None, ...]]:
    """For `vmap`: merge the mapped axis into the images' own batch axis, and part them again."""
    mapped_first = [
        t if t is None else t.unsqueeze(0) if axis is None else t.movedim(axis, 0)
        for t, axis in zip(arguments[:_TENSORS], mapped_axes, strict=False)
    ]
    x, *_ = mapped_first
    assert x is not None
    outer = (info.batch_size, x.shape[1])
    merged = [
        t if t is None else t.expand(*outer, *t.shape[2:]).flatten(0, 1) for t in mapped_first
    ]
    outputs = ssim_pass(*merged, *arguments[_TENSORS:])
    axes = tuple(0 if t.dim() > 1 else None for t in outputs)
    return tuple(t.unflatten(0, outer) if t.dim() > 1 else t for t in outputs), axes


class _Inputs(NamedTuple):
    """Something for each of the operator's differentiable inputs."""

    x: Tensor | None = None
    y: Tensor | None = None
    weight: Tensor | None = None


class TracedGradient(torch.autograd.Function):
    """The operator's derivatives of any order, for `torch.func` and for traced graphs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Argument) -> tuple[Tensor, ...]:
        return ssim_pass(*arguments)

    @staticmethod
    def setup_context(
        ctx: Context, inputs: tuple[Argument, ...], output: tuple[Tensor, ...]
    ) -> None:
        _, ctx.plan, ctx.has_x, ctx.has_y = _unflatten(inputs)
        _, _, grad_x, grad_y = output
        ctx.save_for_backward(*inputs[:_TENSORS], grad_x, grad_y)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Context, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        """The sum of what comes through the value, the mass and the two gradients."""
        by_value, by_mass, by_grad_x, by_grad_y = upstream
        *tensors, grad_x, grad_y = ctx.saved_tensors
        operands = Operands(*tensors)
        plan = ctx.plan
        want_x, want_y, want_weight, *others = ctx.needs_input_grad

        parts = []
        if by_value is not None and plan.output == "map":
            parts.append(_through_map(operands, plan, by_value, want_x, want_y))
        elif by_value is not None:
            # A batched tensor hides from the forward pass that it requires a gradient.
            if (want_x and not ctx.has_x) or (want_y and not ctx.has_y):
                _, _, grad_x, grad_y = _call(operands, plan, want_x, want_y)
            factors = spread(by_value, operands.x)
            parts.append(
                _Inputs(grad_x * factors if want_x else None, grad_y * factors if want_y else None)
            )
        if want_weight and plan.output != "map":
            parts += _through_weight(operands, plan, by_value, by_mass)
        by_gradients = Gradients(by_grad_x if ctx.has_x else None, by_grad_y if ctx.has_y else None)
        if by_gradients.x is not None or by_gradients.y is not None:
            parts.append(_through_gradients(operands, plan, by_gradients))

        x = _total([part.x for part in parts]) if want_x else None
        y = _total([part.y for part in parts]) if want_y else None
        weight = _total([part.weight for part in parts]) if want_weight else None
        return x, y, weight, *[None] * len(others)


def _total(terms: list[Tensor | None]) -> Tensor | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _through_map(
    operands: Operands, plan: Plan, by_map: Tensor, want_x: bool, want_y: bool
) -> _Inputs:
    # The older `vmap` of `is_grads_batched` has no way into the operator.
    is_batched = torch._C._functorch.is_legacy_batchedtensor(by_map)
    compute = partial(pass_and_fold, in_plain_torch=True) if is_batched else run
    result = compute(operands.but(weight=by_map), behind_map(plan), want_x, want_y)
    return _Inputs(result.grad_x, result.grad_y)


def _through_weight(
    operands: Operands, plan: Plan, by_sums: Tensor | None, by_mass: Tensor | None
) -> list[_Inputs]:
    """A window's weight adds its 1 - SSIM to the sum, and 1 to the mass."""
    assert operands.weight is not None
    shape = map_shape(plan, operands.x.shape)
    terms = []
    if by_sums is not None:
        ssim_map = _call(operands, plan.but(output="map"), False, False).value
        terms.append((1 - ssim_map) * spread(by_sums, ssim_map))
    if by_mass is not None:
        terms.append(spread(by_mass, operands.weight).expand(shape))
    if plan.strides:
        counts = torch.zeros(shape, device=operands.x.device)
        thinned(counts, plan).fill_(1)
        terms = [term * counts for term in terms]
    return [_Inputs(weight=term.sum_to_size(operands.weight.shape)) for term in terms]


def _through_gradients(operands: Operands, plan: Plan, by: Gradients) -> _Inputs:
    """Second derivatives: autograd's vector-Jacobian product of the eager closed form."""

    def gradients(*tensors: Tensor) -> list[Tensor]:
        changed = Operands(*tensors, *operands[len(tensors) :])
        result = pass_and_fold(
            changed, plan, by.x is not None, by.y is not None, in_plain_torch=True
        )
        return [each for each in (result.grad_x, result.grad_y) if each is not None]

    dtype = working_dtype(operands.x, operands.y)
    inputs = [t.to(dtype) for t in (operands.x, operands.y, operands.weight) if t is not None]
    _, pullback, *_ = torch.func.vjp(gradients, *inputs)
    return _Inputs(*pullback([each for each in by if each is not None]))


_library.impl("ssim_pass", _compute, "CompositeExplicitAutograd")
torch.library.register_fake(ssim_pass, _shapes, lib=_library)
torch.library.register_vmap(ssim_pass, _batched, lib=_library)
torch.library.register_autograd(
    ssim_pass, TracedGradient.backward, setup_context=TracedGradient.setup_context
)
