"""The SSIM pass on Triton. Start with `sweep.py`, which shows the algorithm.

host     this file launches the sweep and adds up its tasks' sums; `tasks` cuts the work up
device   `sweep` leads a warp down its strip:
         `strips` and `centring`, `reading`, `warps` (the blur), `scoring`, `writing`
         `slices` is a second kernel, which finishes a volume's gradient
"""

from collections.abc import Hashable

import torch
from torch import Tensor

from mssim_torch.kernels.ssim import eager
from mssim_torch.kernels.ssim.centring import harmless_span
from mssim_torch.kernels.ssim.gpu.slices import spread_slices
from mssim_torch.kernels.ssim.gpu.sweep import sweep
from mssim_torch.kernels.ssim.gpu.tasks import Layout, Numbers, layout_of
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch, sums
from mssim_torch.runtime.gpu.pixels import programs_for
from mssim_torch.runtime.gpu.verify import random_like
from mssim_torch.runtime.tensors import ceil_div

_SLICE_BLOCK = 512  # pixels of a program: four for each thread


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """The operation's form for a GPU."""
    is_volume = len(plan.window.taps) == 3 and len(plan.window.taps[0]) > 1
    if plan.l1_scale and is_volume:  # its last slices lie in no sweep
        output = "planes" if plan.output == "parts" else plan.output
        rest = run(operands, plan.but(l1_scale=0.0, output=output), want_x, want_y)
        return eager.finished(rest, operands, plan)
    if plan.output == "map":
        _, ssim_map = _in_one_sweep(operands, plan, "map")
        return Result(ssim_map, None, None, None)

    grad_x = grad_y = None
    if want_x:
        with_gradient = _in_slabs if is_volume else _in_one_sweep
        parts, grad_x = with_gradient(operands, plan)
        if want_y:  # a second gradient in the same sweep would spill registers
            _, grad_y = with_gradient(operands.swapped(), plan)
    else:
        parts = _sweep(operands, plan, _layout(operands, plan, "sums"), None, None)

    if plan.output == "parts" or parts.dim() == 0:
        return Result(parts, None, grad_x, grad_y)
    if plan.output == "total" and operands.weight is None:
        return Result(sums.total(parts, plan.bias), None, grad_x, grad_y)
    value, *mass = sums.along_last_axis(parts)
    value = value.sum() + plan.bias if plan.output == "total" else value
    return Result(value, mass[0] if mass else None, grad_x, grad_y)


def _layout(operands: Operands, plan: Plan, output: str, slab: range | None = None) -> Layout:
    hardware = launch.hardware_of(operands.x.device)
    is_masked = operands.mask is not None
    return layout_of(
        operands.x.shape, plan.window, output, bool(plan.l1_scale), is_masked, hardware, slab
    )


def _numbers(plan: Plan) -> Numbers:
    return Numbers(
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
    total = tally = None
    if plan.output == "total" and weight is None and centres is None:
        total = launch.empty((), torch.float32, x)
        tally = sums.tally(x, layout.cut.tasks)
    if tally is None:
        rows = 1 if weight is None else 2
        parts = launch.empty((rows, *layout.sums_shape), torch.float64, x)
        ticket_at = 0
    else:
        parts = tally
        ticket_at = sums.TALLY_PARTS

    inputs = x, y, mask, weight, ranges
    outputs = out, parts, centres, total
    layouts = [t if t is None else (t.dtype, t.shape, t.stride()) for t in operands]
    name = plan, layout.cut, layout.variant.output, ticket_at, *layouts
    if not launch.start_again(name, x.device, *inputs, *outputs):
        views = map(launch.view_of, inputs)
        arguments = (
            *views,
            *outputs,
            ticket_at,
            layout.extent,
            layout.out_size,
            layout.cut,
            _numbers(plan),
        )
        launch.start(sweep, layout.programs, x.device, arguments, (layout.variant,), 1, name)
    return parts if total is None or tally is None else total


def _in_one_sweep(
    operands: Operands, plan: Plan, output: str = "gradient"
) -> tuple[Tensor, Tensor]:
    """The sums, and the gradient or the map."""
    layout = _layout(operands, plan, output)
    out = launch.empty(layout.out_shape, torch.float32, operands.x)
    return _sweep(operands, plan, layout, out, None), out


def _in_slabs(operands: Operands, plan: Plan) -> tuple[Tensor, Tensor]:
    """A volume's sums and gradient, a *slab* of a third of its slices at a time.

    The three fields of those take one volume's worth of memory.
    """
    x = operands.x
    gradient = x.new_zeros(plan.window.gradient_shape(x.shape), dtype=torch.float32)
    images, channels, depth, height, width = gradient.shape
    slices = range(plan.window.map_shape(x.shape)[2])
    thickness = ceil_div(len(slices), 3)
    fields = launch.empty((images, channels, thickness, 3, height, width), torch.float32, x)
    views = [launch.view_of(t) for t in (x, operands.y, operands.mask, operands.ranges)]
    parts = []
    for first in slices[::thickness]:
        layout = _layout(operands, plan, "fields", slices[first : first + thickness])
        centres = launch.empty((layout.cut.tasks, 3), torch.float32, x)
        parts.append(_sweep(operands, plan, layout, fields, centres))
        reached = layout.out_size._replace(
            depth=layout.cut.slices + len(layout.variant.taps.deep) - 1
        )
        sizes = layout.extent, depth, reached, layout.cut
        launch.start(
            spread_slices,
            programs_for((images, *reached), _SLICE_BLOCK),
            x.device,
            arguments=(*views, gradient, fields, centres, *sizes, _numbers(plan)),
            constants=(layout.variant, _SLICE_BLOCK),
        )
    return torch.cat(parts, 3), gradient


def variant(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Hashable:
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
