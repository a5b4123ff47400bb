"""The SSIM pass on Triton. Start with `sweep.py`, which shows the algorithm.

host     this file launches the sweep and adds up its tasks' sums; `strips` cuts the work up
device   `sweep` leads a warp down its strip, with `reading`, `warps`, `scoring` and `writing`
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mssim_torch.kernels.gpu.ssim.strips import Needs, Numbers, layout_of
from mssim_torch.kernels.gpu.ssim.sweep import spread_slices, sweep
from mssim_torch.kernels.ssim.centring import harmless_span
from mssim_torch.kernels.ssim.formula import completed
from mssim_torch.kernels.ssim.spec import (
    TERMS,
    Operands,
    Plan,
    Result,
    Run,
    by_symmetry,
    check_taps,
    kept_in_volume,
    sample_pass,
    terms_as_images,
    variant,
)
from mssim_torch.runtime.gpu import launch, sums
from mssim_torch.runtime.gpu.pixels import programs_for
from mssim_torch.runtime.steps import planned
from mssim_torch.runtime.tensors import ceil_div

__all__ = ["prepare", "prepare_for_capture", "sample", "variant"]

_SLICE_BLOCK = 256  # pixels of a program: two for each thread, since four spill on gfx1100
_MOST_TAPS = 15  # a strip would be mostly halo


class _Swept(NamedTuple):
    sums: Tensor  # the tasks', as a term for `kernels.reduction`, or their total
    out: Tensor | None
    out_y: Tensor | None = None


@terms_as_images
@by_symmetry
def prepare(*like: Tensor, plan: Plan, want_x: bool, want_y: bool, may_tally: bool = True) -> Run:
    """Without `may_tally`, a total takes a second launch."""
    check_taps(plan, _MOST_TAPS)
    operands = Operands(*like)
    is_volume = len(plan.window.volume_taps()[0]) > 1
    if (plan.l1_scale or plan.sums_errors) and is_volume:  # its last slices lie in no sweep
        without_l1 = plan.but(
            l1_scale=0.0,
            sums_errors=False,
            output="planes" if plan.output == "parts" else plan.output,
        )
        rest = prepare(*like, plan=without_l1, want_x=want_x, want_y=want_y, may_tally=may_tally)
        return lambda *tensors: completed(rest(*tensors), Operands(*tensors), plan)
    if plan.output == "map":
        for_map = _Sweep(operands, plan, "map")
        return lambda *tensors: Result(cast(Tensor, for_map(*tensors).out))

    # A volume has no memory for the fields of a second gradient, and the terms have no registers.
    sweeps_twice = want_y and (is_volume or plan.exponents is not None)

    def sweep_of(pair: Operands, may_tally: bool) -> Callable[..., _Swept]:
        if want_x and is_volume:
            return _in_slabs(pair, plan)
        output = "gradient" if want_x else "sums"
        return _Sweep(pair, plan, output, may_tally=may_tally, want_y=want_y and not sweeps_twice)

    for_x = sweep_of(operands, may_tally)
    for_y = sweep_of(operands.but(x=operands.y, y=operands.x), False) if sweeps_twice else None
    is_weighted = operands.weight is not None

    def run(x: Tensor, y: Tensor, *others: Tensor | None) -> Result:
        parts, grad_x, grad_y = for_x(x, y, *others)
        grad_y = grad_y if for_y is None else for_y(y, x, *others).out
        if plan.output == "parts" or parts.dim() == 0:
            return Result(parts, None, grad_x, grad_y)
        if plan.output == "total" and not is_weighted:
            return Result(sums.total(parts, plan.bias), None, grad_x, grad_y)
        value, *mass = sums.along_last_axis(parts)
        value = value.sum() + plan.bias if plan.output == "total" else value
        return Result(value, mass[0] if mass else None, grad_x, grad_y)

    return run


prepare_for_capture = partial(prepare, may_tally=False)
sample = partial(sample_pass, strip=64)


def _numbers(plan: Plan) -> Numbers:
    alpha, beta, gamma = plan.exponents or (1.0, 1.0, 1.0)
    return Numbers(
        c1=float(plan.c1),
        c2=float(plan.c2),
        luminance=float(plan.luminance),
        scale=float(plan.scale),
        l1_scale=float(plan.l1_scale),
        data_range=float(plan.data_range),
        bias=float(plan.bias),
        harmless_span=harmless_span(plan),
        alpha=alpha,
        beta=beta,
        gamma=gamma,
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
        want_y: bool = False,
    ) -> None:
        self.needs = Needs(
            output=output,
            has_l1=bool(plan.l1_scale) or plan.sums_errors,
            sums_errors=plan.sums_errors,
            is_masked=like.mask is not None,
            renormalizes=plan.renormalize,
            has_terms=plan.exponents is not None,
            maps=TERMS if plan.apart else 1,
            wants_y=want_y,
        )
        # Apart from the rest, so that a range that changes with each batch does not repeat it.
        self.layout = layout = planned(
            layout_of,
            shape=like.x.shape,
            window=plan.window,
            kept=kept_in_volume(plan),
            needs=self.needs,
            hardware=launch.hardware_of(like.x.device),
            slab=slab,
        )
        self.has_out = output in ("gradient", "map")
        has_mass = like.weight is not None or plan.sums_errors
        self.parts_shape = 2 if has_mass else 1, *layout.sums_shape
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
        self,
        x: Tensor,
        y: Tensor,
        *others: Tensor | None,
        out: Tensor | None = None,
        centres: Tensor | None = None,
    ) -> _Swept:
        weight, mask, ranges = others
        inputs = x, y, mask, weight, ranges
        if self.has_out:
            out = launch.empty(self.layout.out_shape, torch.float32, x)
        out_y = (
            launch.empty(self.layout.out_shape, torch.float32, x) if self.needs.wants_y else None
        )
        total = launch.empty((), torch.float32, x) if self.takes_total else None
        tally = sums.tally(x, self.layout.cut.tasks) if self.may_tally else None
        if total is not None and tally is not None:
            self.with_tally(inputs, out, out_y, tally, centres, total)
            return _Swept(total, out, out_y)
        parts = launch.empty(self.parts_shape, torch.float64, x)
        self.without_tally(inputs, out, out_y, parts, centres, total)
        return _Swept(parts, out, out_y)


def _in_slabs(like: Operands, plan: Plan) -> Callable[..., _Swept]:
    """A volume's sums and gradient, a *slab* of a third of its slices at a time.

    The three fields of those take one volume's worth of memory.
    """
    shape = plan.window.gradient_shape(like.x.shape)
    images, channels, depth, height, width = shape
    slices = range(plan.window.map_shape(like.x.shape)[2])
    thickness = ceil_div(len(slices), 3)
    dtype = torch.float32 if plan.exponents is None else torch.float64
    slabs = []
    for first in slices[::thickness]:
        of_slab = _Sweep(like, plan, "fields", slices[first : first + thickness])
        layout = of_slab.layout
        reached = layout.out_size._replace(
            depth=layout.cut.slices + len(layout.variant.taps.deep) - 1
        )
        spread = launch.Launcher(
            spread_slices,
            programs_for((images, *reached), _SLICE_BLOCK),
            numbers=(layout.extent, depth, reached, layout.cut, _numbers(plan)),
            constants=(layout.variant, _SLICE_BLOCK),
        )
        slabs.append((of_slab, spread))

    def run(
        x: Tensor, y: Tensor, weight: Tensor | None, mask: Tensor | None, ranges: Tensor | None
    ) -> _Swept:
        gradient = x.new_zeros(shape, dtype=torch.float32)
        fields = launch.empty((images, channels, thickness, 3, height, width), dtype, x)
        parts = []
        for of_slab, spread in slabs:
            centres = launch.empty((of_slab.layout.cut.tasks, 3), torch.float32, x)
            parts.append(of_slab(x, y, weight, mask, ranges, out=fields, centres=centres).sums)
            spread((x, y, mask, ranges), gradient, fields, centres)
        return _Swept(torch.cat(parts, 3), gradient)

    return run
