"""What every form of the SSIM pass is asked, and what it answers."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.runtime.tensors import replaced
from mssim_torch.window import Window

# What a renormalised window divides by at least. A pixel at its centre gives it far more.
LEAST_SHARE = 1e-12
TERMS = 3  # luminance, contrast and structure
# Nearer to 0 than these, a power goes on as a straight line, so that its slope stays finite. One
# below 1 is steepest there, and a single window could outweigh all others.
SMALLEST_TERM = 1e-6
SMALLEST_UNDER_A_ROOT = 1e-3


class Plan(NamedTuple):
    """The constants of one pass.

    With `output="planes"` the value is, for each image and channel,

        scale · Σ weight · (1 - SSIM) + l1_scale · Σ |x - y|

    `"total"` adds those up, plus `bias`. `"parts"` leaves the adding to `kernels.reduction`, in the
    form that it describes. `"map"` gives each window's SSIM, whatever the weight and the strides.
    Summing 1 - SSIM keeps the digits of a small loss and makes it exactly 0 for equal images.
    """

    window: Window
    c1: float  # for images divided by their range, as is c2
    c2: float
    data_range: float
    backend: str
    output: str = "planes"
    luminance: bool = True  # False leaves the contrast-structure term alone
    scale: float = 1.0
    l1_scale: float = 0.0
    bias: float = 0.0
    # True takes each window's moments over its unmasked pixels alone. It needs a mask.
    renormalize: bool = False
    # True asks for `Result.halves`, if the form can have them on its way.
    halves: bool = False
    # Of luminance, contrast and structure. With them the pass forms the terms: see `scoring.py`.
    exponents: tuple[float, float, float] | None = None
    # The images are float64 only for a pyramid's sake. No form takes this: `Problem` does.
    is_widened: bool = False
    # For each axis, or empty for 1. The windows in between do not count, and give no gradient.
    strides: tuple[int, ...] = ()
    # True gives Σ |x - y| as the mass, without a gradient. It takes no weight and no l1_scale.
    sums_errors: bool = False
    # True scores each term alone. It needs exponents, and gives the map and the weight an axis of
    # the three after that of the channels.
    apart: bool = False

    def but(self, **changes: object) -> "Plan":
        return Plan(*replaced(self, Plan._fields, changes))


def map_shape(plan: Plan, shape: Sequence[int]) -> list[int]:
    """That of the map and of a full weight, for images of `shape`."""
    images, channels, *windows = plan.window.map_shape(shape)
    return [images, channels, *[TERMS] * plan.apart, *windows]


class Kept(NamedTuple):
    """The windows that count along one axis."""

    first: int = 0
    stride: int = 1


def kept_windows(plan: Plan) -> list[Kept]:
    """For each axis. A stride starts after a spare window. With none, a weight leaves that out."""
    if not plan.strides or plan.output == "map":
        return [Kept(0, 1)] * len(plan.window.taps)
    pairs = zip(plan.window.spare(), plan.strides, strict=True)
    return [Kept(spare if stride > 1 else 0, stride) for spare, stride in pairs]


def kept_in_volume(plan: Plan) -> tuple[Kept, ...]:
    """For depth, rows and columns, as kernels see every input."""
    kept = kept_windows(plan)
    return (Kept(),) * (3 - len(kept)) + tuple(kept)


class Operands(NamedTuple):
    """The tensors of one pass. All but `ranges` have the axes `(N, C, *spatial)`."""

    x: Tensor
    y: Tensor
    weight: Tensor | None = None  # one per window, or broadcast to that
    # False pixels are never read. Their windows must have weight 0, or with `renormalize`, those
    # that have no other pixel.
    mask: Tensor | None = None
    ranges: Tensor | None = None  # (N,) or (N, C), in place of the plan's data_range

    def but(self, **changes: object) -> "Operands":
        return Operands(*replaced(self, Operands._fields, changes))


class Result(NamedTuple):
    """All in the working dtype. The gradients are those of the value's sum.

    Where the padding copies pixels, they may still have its margin, for `kernels.fold`.
    """

    value: Tensor
    mass: Tensor | None = None  # with "planes" and a weight, its sum for each image and channel
    grad_x: Tensor | None = None
    grad_y: Tensor | None = None
    halves: tuple[Tensor, Tensor] | None = None  # x and y at the next scale of a pyramid


Run: TypeAlias = Callable[..., Result]  # of the operands


def behind_map(plan: Plan) -> Plan:
    """Weighted by an upstream gradient, these sums have the gradient that the map must pass on."""
    return plan.but(output="planes", scale=-1.0)


def check_taps(plan: Plan, most: int) -> None:
    taps = max(plan.window.sizes())
    if taps > most:
        raise NotCoveredError(f"takes up to {most} taps, got {taps}")


def by_symmetry(prepare: Callable[..., Run]) -> Callable[..., Run]:
    """For a form that gives the gradient of x or of both. That of y alone is the swapped pair's."""

    def prepare_any(
        x: Tensor, y: Tensor, *others: Tensor | None, want_x: bool, want_y: bool, **options: object
    ) -> Run:
        if want_x or not want_y:
            return prepare(x, y, *others, want_x=want_x, want_y=want_y, **options)
        run_swapped = prepare(y, x, *others, want_x=True, want_y=False, **options)

        def run(x: Tensor, y: Tensor, *others: Tensor | None) -> Result:
            value, mass, grad_y, _, halves = run_swapped(y, x, *others)
            return Result(value, mass, None, grad_y, halves and (halves[1], halves[0]))

        return run

    return prepare_any


def terms_as_images(prepare: Callable[..., Run]) -> Callable[..., Run]:
    """For a form whose map and weight, if the terms are apart, hold them as three whole batches."""

    def as_images(weight: Tensor | None) -> Tensor | None:
        return None if weight is None else weight.movedim(2, 0).flatten(0, 1)

    def prepare_any(*like: Tensor, plan: Plan, **options: object) -> Run:
        if not plan.apart:
            return prepare(*like, plan=plan, **options)
        x, y, weight, *others = like
        run_flat = prepare(x, y, as_images(weight), *others, plan=plan, **options)

        def run(x: Tensor, y: Tensor, weight: Tensor | None, *others: Tensor | None) -> Result:
            result = run_flat(x, y, as_images(weight), *others)
            if plan.output != "map":
                return result
            return Result(result.value.unflatten(0, (TERMS, -1)).movedim(0, 2))

        return run

    return prepare_any


def variant(*_: Tensor | None, plan: Plan, want_x: bool, want_y: bool) -> Hashable:
    """For the check of a GPU form on first use, as is the next."""
    windows = plan.window, plan.strides, plan.renormalize
    terms = plan.exponents is not None, plan.apart
    return windows, terms, plan.output, bool(plan.l1_scale), plan.sums_errors, want_x, want_y


def sample_pass(*tensors: Tensor, plan: Plan, strip: int, **_: bool) -> Sample:
    """A little wider than the form's `strip` of columns."""
    like = Operands(*tensors)
    shape = [1, 2, *[size + 1 for size in plan.window.sizes()]]
    shape[-1] += strip
    mask = torch.ones(shape, dtype=torch.bool, device="cpu")
    if plan.renormalize:
        mask[..., ::7] = False
    operands = Operands(
        x=random_like(like.x, shape, seed=0),
        y=random_like(like.y, shape, seed=1),
        weight=random_like(like.weight, map_shape(plan, shape), seed=2),
        mask=None if like.mask is None else mask,
        ranges=random_like(like.ranges, [1]),
    )
    plan = plan.but(c1=1e-4, c2=9e-4, data_range=100.0, luminance=True, scale=1.0, bias=0.0)
    return operands, {"plan": plan.but(l1_scale=0.01 if plan.l1_scale else 0.0)}
