"""The SSIM pass on Triton: launch the sweep, and add up its tasks' sums."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.ssim import eager
from mssim_torch.kernels.ssim.centring import harmless_span
from mssim_torch.kernels.ssim.gpu.slices import spread_slices
from mssim_torch.kernels.ssim.gpu.sweep import sweep
from mssim_torch.kernels.ssim.gpu.tasks import Layout, layout_of
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch, sums
from mssim_torch.runtime.gpu.launch import view_of
from mssim_torch.runtime.gpu.pixels import programs_for
from mssim_torch.runtime.gpu.verify import random_like

_SLICE_BLOCK = 512


class _Constants(NamedTuple):
    c1: float
    c2: float
    luminance: float
    scale: float
    l1_scale: float
    data_range: float
    bias: float
    harmless_span: float


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    is_volume = len(plan.window.taps) == 3 and len(plan.window.taps[0]) > 1
    if plan.l1_scale and is_volume:  # its last slices lie in no sweep
        output = "planes" if plan.output == "parts" else plan.output
        rest = run(operands, plan.but(l1_scale=0.0, output=output), want_x, want_y)
        return eager.finished(rest, operands, plan)
    if plan.output == "map":
        return Result(_in_one_sweep(operands, plan, "map")[1], None, None, None)
    if want_x:
        with_gradient = _in_slabs if is_volume else _in_one_sweep
        parts, grad_x = with_gradient(operands, plan, "gradient")
        # A second gradient in the same sweep would spill registers.
        grad_y = with_gradient(operands.swapped(), plan, "gradient")[1] if want_y else None
    else:
        parts, grad_x, grad_y = _in_one_sweep(operands, plan, "sums")[0], None, None
    if plan.output == "parts" or parts.dim() == 0:
        return Result(parts, None, grad_x, grad_y)
    if plan.output == "total" and operands.weight is None:
        return Result(sums.total(parts, plan.bias), None, grad_x, grad_y)
    value, *mass = sums.along_last_axis(parts)
    value = value.sum() + plan.bias if plan.output == "total" else value
    return Result(value, mass[0] if mass else None, grad_x, grad_y)


def _layout(operands: Operands, plan: Plan, output: str, slab: range | None = None) -> Layout:
    x, hardware = operands.x, launch.hardware_of(operands.x.device)
    masked = operands.mask is not None
    return layout_of(x.shape, plan.window, output, bool(plan.l1_scale), masked, hardware, slab)


def _constants(plan: Plan) -> _Constants:
    """All are floats, so that Triton compiles one kernel for any of their values."""
    return _Constants(
        c1=float(plan.c1),
        c2=float(plan.c2),
        luminance=float(plan.luminance),
        scale=float(plan.scale),
        l1_scale=float(plan.l1_scale),
        data_range=float(plan.data_range),
        bias=float(plan.bias),
        harmless_span=harmless_span(plan),
    )


def _sweep(
    operands: Operands, plan: Plan, layout: Layout, out: Tensor | None, centres: Tensor | None
) -> Tensor:
    """The tasks' sums as a term for `kernels.reduction`, or if it could add them, their total."""
    x, y, weight, mask, ranges = operands
    whole = tally = None
    if plan.output == "total" and weight is None and centres is None:
        whole, tally = launch.empty((), torch.float32, x), sums.tally(x, layout.cut.tasks)
    parts, ticket_at = tally, sums.TALLY_PARTS
    if parts is None:
        shape = (1 if weight is None else 2, *layout.sums_shape)
        parts, ticket_at = launch.empty(shape, torch.float64, x), 0
    layouts = [t if t is None else (t.dtype, t.shape, t.stride()) for t in operands]
    name = plan, layout.cut, layout.variant.output, ticket_at, *layouts
    inputs, outputs = (x, y, mask, weight, ranges), (out, parts, centres, whole)
    if not launch.start_again(name, x.device, *inputs, *outputs):
        sizes = layout.extent, layout.out_size, layout.cut
        arguments = *map(view_of, inputs), *outputs, ticket_at, *sizes, _constants(plan)
        launch.start(sweep, layout.programs, x.device, arguments, layout.variant, 1, name)
    return parts if whole is None or tally is None else whole


def _in_one_sweep(operands: Operands, plan: Plan, output: str) -> tuple[Tensor, Any]:
    layout = _layout(operands, plan, output)
    out = None if output == "sums" else launch.empty(layout.out_shape, torch.float32, operands.x)
    return _sweep(operands, plan, layout, out, None), out


def _in_slabs(operands: Operands, plan: Plan, _: str) -> tuple[Tensor, Any]:
    """A third of the slices at a time: their three fields take one volume's worth of memory."""
    x, window = operands.x, plan.window
    out = x.new_zeros(window.gradient_shape(x.shape), dtype=torch.float32)
    slices = range(window.map_shape(x.shape)[2])
    thickness, parts = -(-len(slices) // 3), []
    fields = launch.empty((*x.shape[:2], thickness, 3, *out.shape[3:]), torch.float32, x)
    views = view_of(x), view_of(operands.y), view_of(operands.mask), view_of(operands.ranges)
    for first in slices[::thickness]:
        layout = _layout(operands, plan, "fields", slices[first : first + thickness])
        centres, variant = launch.empty((layout.cut.tasks, 3), torch.float32, x), layout.variant
        parts.append(_sweep(operands, plan, layout, fields, centres))
        reached = layout.out_size._replace(depth=layout.cut.slices + len(variant.deep) - 1)
        sizes = layout.extent, out.shape[2], reached, layout.cut
        owned = variant.span - len(variant.across) + 1
        launch.start(
            spread_slices,
            programs_for((len(x), *reached), _SLICE_BLOCK),
            x.device,
            arguments=(*views, out, fields, centres, *sizes, _constants(plan)),
            constants=(variant.deep, variant.pads, variant.padding, owned, _SLICE_BLOCK),
        )
    return torch.cat(parts, 3), out


def variant(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Any:
    return plan.window, plan.output, bool(plan.l1_scale), want_x, want_y


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    """A little wider than one strip."""
    shape = [1, 2, *[size + 1 for size in plan.window.sizes()]]
    shape[-1] += 64
    operands = Operands(
        x=random_like(like.x, shape, seed=0),
        y=random_like(like.y, shape, seed=1),
        weight=random_like(like.weight, plan.window.map_shape(shape), seed=2),
        mask=None if like.mask is None else torch.ones(shape, dtype=torch.bool, device="cpu"),
        ranges=random_like(like.ranges, [1]),
    )
    plan = plan.but(c1=1e-4, c2=9e-4, data_range=100.0, luminance=True, scale=1.0, bias=0.0)
    return operands, plan.but(l1_scale=0.01 if plan.l1_scale else 0.0)
