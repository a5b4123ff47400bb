"""The SSIM pass on Triton. Start with `sweep.py`, which shows the algorithm.

host     this file launches the sweep and adds up its tasks' sums; `strips` cuts the work up
device   `sweep` leads a warp down its strip, with `centring`, `reading`, `warps` and `writing`
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from mssim_torch.kernels.ssim import eager
from mssim_torch.kernels.ssim.centring import harmless_span
from mssim_torch.kernels.ssim.gpu.strips import Layout, Numbers, layout_of
from mssim_torch.kernels.ssim.gpu.sweep import spread_slices, sweep
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.gpu import launch, sums
from mssim_torch.runtime.gpu.pixels import programs_for
from mssim_torch.runtime.gpu.verify import random_like
from mssim_torch.runtime.tensors import ceil_div

_SLICE_BLOCK = 256  # pixels of a program: two for each thread, since four spill on gfx1100


def prepare(
    like: Operands, plan: Plan, want_x: bool, want_y: bool, may_tally: bool = True
) -> Callable[[Operands], Result]:
    """The operation's form for a GPU. Without `may_tally`, a total takes a second launch."""
    is_volume = len(plan.window.taps) == 3 and len(plan.window.taps[0]) > 1
    if plan.l1_scale and is_volume:  # its last slices lie in no sweep
        output = "planes" if plan.output == "parts" else plan.output
        without_l1 = plan.but(l1_scale=0.0, output=output)
        rest = prepare(like, without_l1, want_x, want_y, may_tally)
        return lambda operands: eager.finished(rest(operands), operands, plan)
    if plan.output == "map":
        for_map = _Sweep(like, plan, "map")
        return lambda operands: Result(cast(Tensor, for_map(operands)[1]), None, None, None)

    for_x: Callable[[Operands], tuple[Tensor, Tensor | None]]
    for_y: Callable[[Operands], tuple[Tensor, Tensor | None]]
    if want_x and is_volume:
        for_x = for_y = partial(_in_slabs, plan=plan)
    else:
        for_x = _Sweep(like, plan, "gradient" if want_x else "sums", may_tally=may_tally)
        if want_y:  # a second gradient in the same sweep would spill registers
            for_y = _Sweep(like.swapped(), plan, "gradient")

    def run(operands: Operands) -> Result:
        parts, grad_x = for_x(operands)
        grad_y = for_y(operands.swapped())[1] if want_x and want_y else None
        if plan.output == "parts" or parts.dim() == 0:
            return Result(parts, None, grad_x, grad_y)
        if plan.output == "total" and operands.weight is None:
            return Result(sums.total(parts, plan.bias), None, grad_x, grad_y)
        value, *mass = sums.along_last_axis(parts)
        value = value.sum() + plan.bias if plan.output == "total" else value
        return Result(value, mass[0] if mass else None, grad_x, grad_y)

    return run


prepare_for_capture = partial(prepare, may_tally=False)


def _layout(operands: Operands, plan: Plan, output: str, slab: range | None = None) -> Layout:
    hardware = launch.hardware_of(operands.x.device)
    is_masked = operands.mask is not None
    return layout_of(
        operands.x.shape,
        plan.window,
        output,
        bool(plan.l1_scale),
        is_masked,
        plan.renormalize,
        hardware,
        slab,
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


class _Sweep:
    """The launch of `sweep` for operands with the layouts of `like`."""

    def __init__(
        self,
        like: Operands,
        plan: Plan,
        output: str,
        slab: range | None = None,
        may_tally: bool = False,
    ) -> None:
        self.layout = layout = _layout(like, plan, output, slab)
        self.has_out = output in ("gradient", "map")
        self.parts_shape = 1 if like.weight is None else 2, *layout.sums_shape
        is_one_total = plan.output == "total" and like.weight is None and slab is None
        # The total is passed even where it stays unused, so that one compiled kernel serves.
        self.takes_total = is_one_total and layout.can_tally
        self.may_tally = self.takes_total and may_tally

        def launcher(ticket_at: int) -> launch.Launcher:
            numbers = ticket_at, layout.extent, layout.out_size, layout.cut, _numbers(plan)
            return launch.Launcher(sweep, layout.programs, numbers, (layout.variant,), warps=1)

        self.with_tally = launcher(sums.TALLY_PARTS)
        self.without_tally = launcher(0)

    def __call__(
        self, operands: Operands, out: Tensor | None = None, centres: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The tasks' sums as a term for `kernels.reduction`, or their total; and the output."""
        x, y, weight, mask, ranges = operands
        inputs = x, y, mask, weight, ranges
        if self.has_out:
            out = launch.empty(self.layout.out_shape, torch.float32, x)
        total = launch.empty((), torch.float32, x) if self.takes_total else None
        tally = sums.tally(x, self.layout.cut.tasks) if self.may_tally else None
        if total is not None and tally is not None:
            self.with_tally(inputs, out, tally, centres, total)
            return total, out
        parts = launch.empty(self.parts_shape, torch.float64, x)
        self.without_tally(inputs, out, parts, centres, total)
        return parts, out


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
        of_slab = _Sweep(operands, plan, "fields", slices[first : first + thickness])
        layout = of_slab.layout
        centres = launch.empty((layout.cut.tasks, 3), torch.float32, x)
        parts.append(of_slab(operands, fields, centres)[0])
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
    return plan.window, plan.output, bool(plan.l1_scale), plan.renormalize, want_x, want_y


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    """A little wider than one strip."""
    shape = [1, 2, *[size + 1 for size in plan.window.sizes()]]
    shape[-1] += 64
    mask = torch.ones(shape, dtype=torch.bool, device="cpu")
    if plan.renormalize:
        mask[..., ::7] = False
    operands = Operands(
        x=random_like(like.x, shape, seed=0),
        y=random_like(like.y, shape, seed=1),
        weight=random_like(like.weight, plan.window.map_shape(shape), seed=2),
        mask=None if like.mask is None else mask,
        ranges=random_like(like.ranges, [1]),
    )
    plan = plan.but(c1=1e-4, c2=9e-4, data_range=100.0, luminance=True, scale=1.0, bias=0.0)
    return operands, plan.but(l1_scale=0.01 if plan.l1_scale else 0.0)
