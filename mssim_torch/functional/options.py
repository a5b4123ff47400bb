"""The options that the SSIM family shares, and how they become a kernel's plan."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.ssim import Plan
from mssim_torch.runtime.tensors import replaced
from mssim_torch.window import PADDINGS, Window, gaussian_taps

WindowSize = int | Sequence[int]
Sigma = float | Sequence[float | None] | None


class Options(NamedTuple):
    """The keyword arguments of `ssim`, which documents them, other than those that reduce."""

    data_range: DataRange = None
    window_size: WindowSize = 11
    sigma: Sigma = 1.5
    k: Sequence[float] = (0.01, 0.03)
    padding: str = "valid"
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
    """`Options`, for type checkers to see in `**options`."""

    data_range: DataRange
    window_size: WindowSize
    sigma: Sigma
    k: Sequence[float]
    padding: str
    sample_covariance: bool
    downsample: bool
    spatial_dims: int | None
    mask: Tensor | None
    weight: Tensor | None
    backend: str
    exponents: Sequence[float]
    mask_mode: str


_SETTINGS = (
    "window_size",
    "sigma",
    "k",
    "padding",
    "sample_covariance",
    "downsample",
    "backend",
    "exponents",
    "mask_mode",
)


def plan_for(options: Options, dims: int) -> Plan:
    """The plan for a range of 1."""
    settings = {name: getattr(options, name) for name in _SETTINGS}
    if not torch.compiler.is_compiling():
        try:
            return _cached_plan(dims, **settings)
        except TypeError:  # a list cannot be a key; a real error comes again below
            pass
    return _make_plan(dims, **settings)


def check_options(options: Options) -> None:
    """Find what is wrong with the options before any image is known."""
    checks.spatial_dims(options.spatial_dims)
    by_axis: list[Any] = [options.window_size, options.sigma]
    lengths = [len(v) for v in by_axis if checks.is_sequence(v)]
    plan_for(options, options.spatial_dims or min(max([*lengths, 1]) if lengths else 2, 3))
    if checks.is_number(options.data_range):
        checks.number("data_range", options.data_range)


def per_axis(name: str, value: object, dims: int) -> list[Any]:
    if not checks.is_sequence(value):
        return [value] * dims
    if len(value) != dims:
        raise ValueError(f"{name} must be a number or one per spatial axis ({dims}), got {value!r}")
    return list(value)


def _make_plan(
    dims: int,
    window_size: WindowSize,
    sigma: Sigma,
    k: Sequence[float],
    padding: str,
    sample_covariance: bool,
    downsample: bool,
    backend: str,
    exponents: Sequence[float],
    mask_mode: str,
) -> Plan:
    """Check the options that do not depend on the images, and make the pass's plan of them."""
    checks.one_of("padding", padding, PADDINGS)
    checks.one_of("mask_mode", mask_mode, ("windows", "renormalize"))
    checks.backend(backend)
    checks.flag("sample_covariance", sample_covariance)
    checks.flag("downsample", downsample)
    if downsample and dims != 2:
        raise ValueError(f"downsample=True needs 2 spatial axes, got {dims}")
    sizes = [checks.integer("window_size", n) for n in per_axis("window_size", window_size, dims)]
    sigmas = [s if s is None else checks.number("sigma", s) for s in per_axis("sigma", sigma, dims)]
    if not checks.is_sequence(k) or len(k) != 2:
        raise ValueError(f"k must be a pair of numbers (K1, K2), got {k!r}")
    c1 = checks.number("k", k[0]) ** 2
    c2 = checks.number("k", k[1]) ** 2
    if sample_covariance:
        pixels = math.prod(sizes)
        if pixels == 1:
            raise ValueError("sample_covariance=True needs a window_size above 1, got 1")
        c2 *= (pixels - 1) / pixels  # the same as scaling all second moments up
    taps = tuple([gaussian_taps(n, s) for n, s in zip(sizes, sigmas, strict=True)])
    return _with_exponents(Plan(Window(taps, padding), c1, c2, 1.0, backend), exponents)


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


_cached_plan = lru_cache(maxsize=256, typed=True)(_make_plan)
