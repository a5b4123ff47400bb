"""The options that the SSIM family shares, and how they become a kernel's plan."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.kernels.backends import BACKENDS
from mssim_torch.kernels.plan import Plan, replaced
from mssim_torch.window import PADDINGS, Window, gaussian_taps

WindowSize = int | Sequence[int]
Sigma = float | Sequence[float | None] | None


class Options(NamedTuple):
    """The keyword arguments of `ssim`, which documents them, other than `reduction`."""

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

    def but(self, **changes: Any) -> "Options":
        return Options(*replaced(self, Options._fields, changes))

    def for_call(self, input: Any, mask: Tensor | None, weight: Tensor | None) -> "Options":
        """A module's options with one call's mask and weight, or its own moved to the images."""
        if mask is None and weight is None and self.mask is None and self.weight is None:
            return self
        kept = [
            t.to(input.device)
            if isinstance(t, Tensor) and isinstance(input, Tensor) and not t.is_meta
            else t
            for t in (self.mask, self.weight)
        ]
        return self.but(
            mask=kept[0] if mask is None else mask, weight=kept[1] if weight is None else weight
        )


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


def plan_for(options: Options, dims: int) -> Plan:
    """The plan for a range of 1."""
    settings = (
        *(dims, options.window_size, options.sigma, options.k, options.padding),
        *(options.sample_covariance, options.downsample, options.backend),
    )
    if not torch.compiler.is_compiling():
        try:
            return _cached_plan(*settings)
        except TypeError:  # a list cannot be a key; a real error comes again below
            pass
    return _make_plan(*settings)


def check_options(options: Options) -> None:
    """Find what is wrong with the options before any image is known."""
    checks.spatial_dims(options.spatial_dims)
    lengths = [len(v) for v in (options.window_size, options.sigma) if isinstance(v, (list, tuple))]
    plan_for(options, options.spatial_dims or min(max([*lengths, 1]) if lengths else 2, 3))
    if checks.is_number(options.data_range):
        checks.number("data_range", options.data_range)


def per_axis(name: str, value: Any, dims: int) -> list[Any]:
    if not isinstance(value, (list, tuple)):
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
) -> Plan:
    checks.one_of("padding", padding, PADDINGS)
    checks.one_of("backend", backend, BACKENDS)
    checks.flag("sample_covariance", sample_covariance)
    checks.flag("downsample", downsample)
    if downsample and dims != 2:
        raise ValueError(f"downsample=True needs 2 spatial axes, got {dims}")
    sizes = [checks.integer("window_size", n) for n in per_axis("window_size", window_size, dims)]
    if any(size % 2 == 0 for size in sizes):
        raise ValueError(f"window_size must be odd, to have a centre, got {window_size!r}")
    sigmas = [s if s is None else checks.number("sigma", s) for s in per_axis("sigma", sigma, dims)]
    if not isinstance(k, (list, tuple)) or len(k) != 2:
        raise ValueError(f"k must be a pair of numbers (K1, K2), got {k!r}")
    c1, c2 = checks.number("k", k[0]) ** 2, checks.number("k", k[1]) ** 2
    if sample_covariance:
        pixels = math.prod(sizes)
        if pixels == 1:
            raise ValueError("sample_covariance=True needs a window_size above 1, got 1")
        c2 *= (pixels - 1) / pixels  # the same as scaling all second moments up
    taps = tuple([gaussian_taps(n, s) for n, s in zip(sizes, sigmas, strict=True)])
    return Plan(Window(taps, padding), c1, c2, 1.0, backend)


_cached_plan = lru_cache(maxsize=256, typed=True)(_make_plan)
