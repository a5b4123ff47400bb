"""The options that the SSIM family shares, and how they become a kernel's plan."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict, TypeGuard

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.pooling import Pooling
from mssim_torch.kernels.ssim.spec import Plan
from mssim_torch.padding import PADDINGS
from mssim_torch.runtime.steps import planned
from mssim_torch.runtime.tensors import ceil_div, replaced
from mssim_torch.window import Taps, Window, gaussian_taps, is_symmetric, normalised

WindowSize = int | Sequence[int]
Sigma = float | Sequence[float | None] | None
Padding = str | Sequence[str]
Stride = int | Sequence[int]
OwnTaps = Sequence[float] | Sequence[Sequence[float] | Tensor | None] | Tensor | None
PerChannel = float | Sequence[float] | Tensor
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
    taps: OwnTaps = None
    stride: Stride = 1
    channel_weights: PerChannel | None = None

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
    taps: OwnTaps
    stride: Stride
    channel_weights: PerChannel | None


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
    constants = options.but(data_range=None, mask=None, weight=None, channel_weights=None)
    return planned(_make_plan, options=constants, dims=dims)


def checked_options(options: Options) -> Options:
    """Find what is wrong with the options before any image is known.

    Taps and channel weights become tuples, which need no device and can be a step's key.
    """
    checks.spatial_dims(options.spatial_dims)
    taps = _own_taps(options.taps)
    by_axis: list[Any] = [options.window_size, options.sigma, options.padding, options.stride]
    lengths = [len(v) for v in by_axis if checks.is_sequence(v)]
    lengths += [len(taps)] if _is_for_each_axis(taps) else []
    plan_for(options, options.spatial_dims or min(max([*lengths, 1]) if lengths else 2, 3))
    if checks.is_number(options.data_range):
        checks.number("data_range", options.data_range)
    return options.but(taps=taps, channel_weights=checked_channel_weights(options.channel_weights))


def checked_channel_weights(given: PerChannel | None) -> tuple[float, ...] | None:
    if given is None:
        return None
    if isinstance(given, Tensor) and given.requires_grad:
        raise ValueError(
            "channel_weights get no gradient, but require one: pass channel_weights.detach(), or "
            "to learn them, pass them as weight in a shape that broadcasts to the input"
        )
    weights = checks.constant_numbers("channel_weights", given)
    if not any(weights):
        raise ValueError(f"channel_weights must hold a number above zero, got {given!r}")
    return tuple(weights)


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
    taps = _taps_by_axis(options, dims)
    k = options.k
    if not checks.is_sequence(k) or len(k) != 2:
        raise ValueError(f"k must be a pair of numbers (K1, K2), got {k!r}")
    c1 = checks.number("k", k[0]) ** 2
    c2 = checks.number("k", k[1]) ** 2
    if options.sample_covariance:
        pixels = math.prod([len(each) for each in taps])
        if pixels == 1:
            raise ValueError("sample_covariance=True needs a window_size above 1, got 1")
        c2 *= (pixels - 1) / pixels  # the same as scaling all second moments up
    is_same = all([padding == paddings[0] for padding in paddings])
    window = Window(taps, paddings[0] if is_same else tuple(paddings))
    backend = options.backend if all(map(is_symmetric, taps)) else "eager"  # kernels pair taps
    plan = Plan(window, c1, c2, data_range=1.0, backend=backend)
    strides = [checks.integer("stride", each) for each in per_axis("stride", options.stride, dims)]
    if max(strides) > 1:
        plan = plan.but(strides=tuple(strides))
    return _with_exponents(plan, options.exponents)


def _taps_by_axis(options: Options, dims: int) -> tuple[Taps, ...]:
    """The user's own, and a Gaussian along each axis that has none."""
    sizes = per_axis("window_size", options.window_size, dims)
    sizes = [checks.integer("window_size", size) for size in sizes]
    sigmas = per_axis("sigma", options.sigma, dims)
    sigmas = [sigma if sigma is None else checks.number("sigma", sigma) for sigma in sigmas]
    given = _own_taps(options.taps)
    own = per_axis("taps", given, dims) if _is_for_each_axis(given) else [given] * dims
    taps = [
        gaussian_taps(size, sigma) if each is None else normalised(each)
        for each, size, sigma in zip(own, sizes, sigmas, strict=True)
    ]
    has_hollow_centre = any([each[(len(each) - 1) // 2] == 0 for each in taps])
    if has_hollow_centre and options.mask_mode == "renormalize":  # it may be a window's only pixel
        raise ValueError(f'taps need a centre above zero with mask_mode="renormalize", got {given}')
    return tuple(taps)


def _own_taps(given: object) -> tuple[Any, ...] | None:
    """Checked, as a tuple of numbers, or of such tuples and None."""
    if given is None:
        return None
    if isinstance(given, Tensor) and given.requires_grad:
        raise ValueError("taps get no gradient, but require one: pass taps.detach()")
    listed = given.tolist() if hasattr(given, "tolist") else given
    if not checks.is_sequence(listed):
        raise TypeError(f"taps must be a sequence of numbers, or one for each axis, got {given!r}")
    if _is_for_each_axis(listed):
        return tuple([None if each is None else _one_axis(each) for each in listed])
    return _one_axis(listed)


def _is_for_each_axis(taps: Sequence[object] | None) -> TypeGuard[Sequence[object]]:
    return taps is not None and any(
        [each is None or checks.is_sequence(each) or getattr(each, "ndim", 0) for each in taps]
    )


def _one_axis(given: object) -> Taps:
    taps = checks.constant_numbers("taps", given)
    if not any(taps):
        raise ValueError(f"taps must hold a number above zero along each axis, got {given!r}")
    return tuple(taps)


def _with_exponents(plan: Plan, exponents: Sequence[float]) -> Plan:
    if not checks.is_sequence(exponents) or len(exponents) != 3:
        raise ValueError(
            "exponents must be three numbers, for luminance, contrast and structure, "
            f"got {exponents!r}"
        )
    alpha, beta, gamma = [checks.number("exponents", each, zero=True) for each in exponents]
    if alpha == beta == gamma == 0:
        raise ValueError(f"exponents must not all be zero, got {exponents!r}")
    if beta == gamma == 1 and alpha in (0, 1):  # these two need no term apart
        return plan.but(luminance=alpha == 1)
    return plan.but(exponents=(alpha, beta, gamma))
