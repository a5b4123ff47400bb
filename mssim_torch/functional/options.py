"""The options that the SSIM family shares, and how they become a kernel's plan."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.pooling import Pooling
from mssim_torch.kernels.ssim.spec import Plan
from mssim_torch.padding import PADDINGS
from mssim_torch.runtime.steps import planned
from mssim_torch.runtime.tensors import ceil_div, replaced
from mssim_torch.window import Window, gaussian_taps

WindowSize = int | Sequence[int]
Sigma = float | Sequence[float | None] | None
Padding = str | Sequence[str]
ScaleWeights = Sequence[float] | Tensor | None

WANG_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


class Options(NamedTuple):
    """The one declaration of each option. `ssim` documents them."""

    data_range: DataRange = None
    window_size: WindowSize = 11
    sigma: Sigma = 1.5
    k: Sequence[float] = (0.01, 0.03)
    padding: Padding = "valid"
    sample_covariance: bool = False
    downsample: bool = False
    spatial_dims: int | None = None
    mask: Tensor | None = None
    weight: Tensor | None = None
    backend: str = "auto"
    # New ones go last: saved accumulators hold these fields by position.
    exponents: Sequence[float] = (1, 1, 1)
    mask_mode: str = "windows"

    def but(self, **changes: object) -> "Options":
        return Options(*replaced(self, Options._fields, changes))


class Keywords(TypedDict, total=False):
    """The signature of `**options`, for editors and type checkers. A test holds it to `Options`."""

    data_range: DataRange
    window_size: WindowSize
    sigma: Sigma
    k: Sequence[float]
    padding: Padding
    sample_covariance: bool
    downsample: bool
    spatial_dims: int | None
    mask: Tensor | None
    weight: Tensor | None
    backend: str
    exponents: Sequence[float]
    mask_mode: str


class PoolingOptions(NamedTuple):
    weights_from: str = "input"
    detach_weights: bool = True
    block_size: int = 4
    patch_size: int = 32
    sample_step: int = 4

    def checked(self, kind: str) -> Pooling:
        checks.one_of("kind", kind, ("rho", "cos"))
        checks.one_of("weights_from", self.weights_from, ("input", "target"))
        checks.flag("detach_weights", self.detach_weights)
        block = checks.integer("block_size", self.block_size, 2)
        step = checks.integer("sample_step", self.sample_step)
        patch = checks.integer("patch_size", self.patch_size, step + 1)
        return Pooling(kind == "rho", block, ceil_div(patch, step), step)


class PooledKeywords(Keywords, total=False):
    weights_from: str
    detach_weights: bool
    block_size: int
    patch_size: int
    sample_step: int


class Objective(NamedTuple):
    """What is made of the windows' scores: l1 · mean |x - y| + (1 - l1) · (1 - SSIM), reduced."""

    reduction: str
    per_channel: bool = False
    l1: float = 0.0
    scale_weights: ScaleWeights = None  # with them, MS-SSIM takes the place of SSIM
    pooling: PoolingOptions | None = None  # with it, windows are weighted as `pooled_by` says
    pooled_by: str = "rho"
    is_score: bool = False  # True for 1 less each image's loss
    factor: float = 1.0  # positive, and only for a loss

    def scales(self) -> int:
        return 1 if self.scale_weights is None else len(self.scale_weights)


def checked_objective(objective: Objective) -> Objective:
    """Its scale weights become a tuple."""
    checks.reduction(objective.reduction, objective.per_channel)
    if objective.scale_weights is None:
        return objective
    weights = checked_weights(objective.scale_weights)
    return Objective(*replaced(objective, Objective._fields, {"scale_weights": weights}))


def checked_weights(scale_weights: ScaleWeights) -> tuple[float, ...]:
    if scale_weights is None:
        return WANG_WEIGHTS
    values: Any = scale_weights.tolist() if hasattr(scale_weights, "tolist") else scale_weights
    if not checks.is_sequence(values) or len(values) == 0:
        raise ValueError(f"scale_weights must be a sequence of numbers, got {scale_weights!r}")
    weights = [checks.number("scale_weights", value, zero=True) for value in values]
    if not any(weights):
        raise ValueError(f"scale_weights must not all be zero, got {scale_weights!r}")
    return tuple(weights)


def split_options(keywords: PooledKeywords) -> tuple[PoolingOptions, Options]:
    rest: dict = dict(keywords)
    own = {name: rest.pop(name) for name in PoolingOptions._fields if name in rest}
    return PoolingOptions(**own), Options(**rest)


def plan_for(options: Options, dims: int) -> Plan:
    """The plan for a range of 1."""
    return planned(
        _make_plan, options=options.but(data_range=None, mask=None, weight=None), dims=dims
    )


def check_options(options: Options) -> None:
    """Find what is wrong with the options before any image is known."""
    checks.spatial_dims(options.spatial_dims)
    by_axis: list[Any] = [options.window_size, options.sigma, options.padding]
    lengths = [len(v) for v in by_axis if checks.is_sequence(v)]
    plan_for(options, options.spatial_dims or min(max([*lengths, 1]) if lengths else 2, 3))
    if checks.is_number(options.data_range):
        checks.number("data_range", options.data_range)


def per_axis(name: str, value: object, dims: int) -> list[Any]:
    if not checks.is_sequence(value):
        return [value] * dims
    if len(value) != dims:
        raise ValueError(
            f"{name} must be one value or one per spatial axis ({dims}), got {value!r}"
        )
    return list(value)


def _make_plan(options: Options, dims: int) -> Plan:
    """Check the options that do not depend on the images, and make the pass's plan of them."""
    paddings = per_axis("padding", options.padding, dims)
    for padding in paddings:
        checks.one_of("padding", padding, PADDINGS)
    checks.one_of("mask_mode", options.mask_mode, ("windows", "renormalize"))
    checks.backend(options.backend)
    checks.flag("sample_covariance", options.sample_covariance)
    checks.flag("downsample", options.downsample)
    if options.downsample and dims != 2:
        raise ValueError(f"downsample=True needs 2 spatial axes, got {dims}")
    sizes = per_axis("window_size", options.window_size, dims)
    sizes = [checks.integer("window_size", size) for size in sizes]
    sigmas = per_axis("sigma", options.sigma, dims)
    sigmas = [sigma if sigma is None else checks.number("sigma", sigma) for sigma in sigmas]
    k = options.k
    if not checks.is_sequence(k) or len(k) != 2:
        raise ValueError(f"k must be a pair of numbers (K1, K2), got {k!r}")
    c1 = checks.number("k", k[0]) ** 2
    c2 = checks.number("k", k[1]) ** 2
    if options.sample_covariance:
        pixels = math.prod(sizes)
        if pixels == 1:
            raise ValueError("sample_covariance=True needs a window_size above 1, got 1")
        c2 *= (pixels - 1) / pixels  # the same as scaling all second moments up
    taps = tuple([gaussian_taps(n, s) for n, s in zip(sizes, sigmas, strict=True)])
    is_same = all([padding == paddings[0] for padding in paddings])
    window = Window(taps, paddings[0] if is_same else tuple(paddings))
    plan = Plan(window, c1, c2, data_range=1.0, backend=options.backend)
    return _with_exponents(plan, options.exponents)


def _with_exponents(plan: Plan, exponents: Sequence[float]) -> Plan:
    if not checks.is_sequence(exponents) or len(exponents) != 3:
        raise ValueError(
            "exponents must be three numbers, for luminance, contrast and structure, "
            f"got {exponents!r}"
        )
    alpha, beta, gamma = [checks.number("exponents", each, zero=True) for each in exponents]
    if alpha == beta == gamma == 0:
        raise ValueError(f"exponents must not all be zero, got {exponents!r}")
    if beta == gamma == 1 and alpha in (0, 1):  # the kernels have these two
        return plan.but(luminance=alpha == 1)
    return plan.but(exponents=(alpha, beta, gamma))
