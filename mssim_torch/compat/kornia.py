"""The SSIM maps of `kornia.metrics` and the losses of `kornia.losses`, as of its version 0.9."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mssim_torch.compat._leniency import check_axes, constants, ranged
from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.objective import prepared_loss, prepared_map
from mssim_torch.functional.options import Objective, Options
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.kernels.filters import blur
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import unscripted
from mssim_torch.runtime.tensors import working_dtype
from mssim_torch.window import Window, gaussian_taps, pad

__all__ = [
    "SSIM",
    "SSIM3D",
    "MS_SSIMLoss",
    "SSIM3DLoss",
    "SSIMLoss",
    "ssim",
    "ssim3d",
    "ssim3d_loss",
    "ssim_loss",
]

_AXES = {2: "N,C,H,W", 3: "N,C,D,H,W"}


def ssim(
    img1: Tensor,
    img2: Tensor,
    window_size: int,
    max_val: float = 1.0,
    eps: float = 1e-12,
    padding: str = "same",
) -> Tensor:
    """The SSIM map, over a reflected border unless `padding` is "valid"."""
    return _map(img1, img2, settings=_Settings(2, window_size, max_val, eps, padding))


def ssim3d(
    img1: Tensor,
    img2: Tensor,
    window_size: int,
    max_val: float = 1.0,
    eps: float = 1e-12,
    padding: str = "same",
) -> Tensor:
    """`ssim` of volumes."""
    return _map(img1, img2, settings=_Settings(3, window_size, max_val, eps, padding))


def ssim_loss(
    img1: Tensor,
    img2: Tensor,
    window_size: int,
    max_val: float = 1.0,
    eps: float = 1e-12,
    reduction: str = "mean",
    padding: str = "same",
) -> Tensor:
    """(1 - SSIM) / 2, reduced over all windows."""
    return _loss(
        img1, img2, settings=_Settings(2, window_size, max_val, eps, padding), how=reduction
    )


def ssim3d_loss(
    img1: Tensor,
    img2: Tensor,
    window_size: int,
    max_val: float = 1.0,
    eps: float = 1e-12,
    reduction: str = "mean",
    padding: str = "same",
) -> Tensor:
    """`ssim_loss` of volumes."""
    return _loss(
        img1, img2, settings=_Settings(3, window_size, max_val, eps, padding), how=reduction
    )


class _Settings(NamedTuple):
    dims: int
    window_size: int
    max_val: float
    eps: float
    padding: str


def _problem(x: Tensor, y: Tensor, settings: _Settings) -> Problem:
    """Check kornia's arguments, and turn them into ours."""
    dims, size, peak, eps, padding = settings
    checks.pair(x, y)
    check_axes("img1", x, _AXES[dims])
    checks.one_of("padding", border := str(padding).lower(), ("same", "valid"))
    if checks.integer("window_size", size) % 2 == 0:
        raise ValueError(f"window_size must be odd, got {size}")
    checks.channels_first("img1", x.shape, [size] * dims)
    # The peer adds eps to a denominator that is at least C1·C2.
    if checks.is_number(peak) and eps > 1e-4 * (0.01 * 0.03 * peak**2) ** 2 > 0:
        warn_the_caller(
            f"eps={eps:g} is left out; with max_val={peak:g} it lowers kornia's SSIM in dark areas"
        )
    x, y, peak = ranged(x, y, peak)
    border = "reflect" if border == "same" else "valid"
    return prepare(
        x, y, Options(data_range=peak, window_size=size, padding=border, spatial_dims=dims)
    )


@PlannedCall
def _map(x: Tensor, y: Tensor, *, settings: _Settings) -> Prepared:
    return prepared_map(_problem(x, y, settings))


@PlannedCall
def _loss(x: Tensor, y: Tensor, *, settings: _Settings, how: str) -> Prepared:
    problem = _problem(x, y, settings)
    checks.one_of("reduction", how, checks.REDUCTIONS)
    if how == "none":
        return Prepared(problem, _loss_of_each_window)
    windows = problem.x.shape[1] * problem.windows_per_plane() if how == "sum" else 1
    return prepared_loss(problem, Objective(how, factor=windows / 2))


def _loss_of_each_window(problem: Problem) -> Tensor:
    return ((1 - problem.map()) / 2).clamp(0, 1)


class SSIM(nn.Module):
    """`ssim` as a module."""

    _function = staticmethod(ssim)

    def __init__(
        self, window_size: int, max_val: float = 1.0, eps: float = 1e-12, padding: str = "same"
    ) -> None:
        super().__init__()
        self.window_size = window_size
        self.max_val = max_val
        self.eps = eps
        self.padding = padding

    @unscripted
    def forward(self, img1: Tensor, img2: Tensor) -> Tensor:
        return self._function(img1, img2, self.window_size, self.max_val, self.eps, self.padding)


class SSIM3D(SSIM):
    """`ssim3d` as a module."""

    _function = staticmethod(ssim3d)


class SSIMLoss(nn.Module):
    """`ssim_loss` as a module."""

    _function = staticmethod(ssim_loss)

    def __init__(
        self,
        window_size: int,
        max_val: float = 1.0,
        eps: float = 1e-12,
        reduction: str = "mean",
        padding: str = "same",
    ) -> None:
        super().__init__()
        self.window_size = window_size
        self.max_val = max_val
        self.eps = eps
        self.reduction, self.padding = reduction, padding

    @unscripted
    def forward(self, img1: Tensor, img2: Tensor) -> Tensor:
        settings = self.window_size, self.max_val, self.eps, self.reduction, self.padding
        return self._function(img1, img2, *settings)


class SSIM3DLoss(SSIMLoss):
    """`ssim3d_loss` as a module."""

    _function = staticmethod(ssim3d_loss)


class MS_SSIMLoss(nn.Module):
    """Zhao et al.'s mix of MS-SSIM and L1, whose scales are Gaussians at full size.

    At each pixel, over a border of zeros and averaged over the channels, it is

        compensation · (α·(1 - l·Π cs) + (1 - α)·G * |img1 - img2| / data_range)

    where l and G are those of the last σ. `reduction="none"` gives `(N, H, W)`.
    """

    def __init__(
        self,
        sigmas: Sequence[float] = (0.5, 1.0, 2.0, 4.0, 8.0),
        data_range: float = 1.0,
        K: tuple[float, float] = (0.01, 0.03),
        alpha: float = 0.025,
        compensation: float = 200.0,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        if not checks.is_sequence(sigmas) or len(sigmas) == 0:
            raise ValueError(f"sigmas must be a sequence of numbers, got {sigmas!r}")
        self.sigmas = [checks.number("sigmas", sigma) for sigma in sigmas]
        self.DR = data_range
        self.K = constants(K)
        self.alpha = alpha
        self.compensation, self.reduction = compensation, reduction

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.pop(prefix + "_g_masks", None)  # the windows, which older kornia saved
        super()._load_from_state_dict(state, prefix, *rest)

    @unscripted
    def forward(self, img1: Tensor, img2: Tensor) -> Tensor:
        """The loss of two `(N, C, H, W)` batches. One of a single image broadcasts."""
        checks.one_of("reduction", self.reduction, checks.REDUCTIONS)
        for name, images in (("img1", img1), ("img2", img2)):
            checks.image(name, images)
            check_axes(name, images, _AXES[2])
        if img1.shape[1:] == img2.shape[1:] and 1 in (len(img1), len(img2)):
            img1, img2 = torch.broadcast_tensors(img1, img2)
        checks.pair(img1, img2)
        x, y, peak = ranged(img1, img2, self.DR)
        problem = prepare(x, y, Options(data_range=peak, window_size=1, k=self.K))
        dtype = working_dtype(x, y)
        windows = [self._window(sigma, dtype) for sigma in self.sigmas]
        checks.channels_first("img1", img1.shape, windows[-1].sizes())
        similarity = problem.but(plan=problem.plan.but(window=windows[-1])).map()
        for window in windows[:-1]:
            plan = problem.plan.but(window=window, luminance=False)
            similarity = similarity * problem.but(plan=plan).map()
        errors = (x.to(dtype) - y.to(dtype)).abs().mean(1, True)
        near = blur(pad(errors, windows[-1]), windows[-1])[:, 0]
        loss = self.alpha * (1 - similarity.mean(1)) + (1 - self.alpha) / peak * near
        if self.reduction != "none":
            loss = loss.mean() if self.reduction == "mean" else loss.sum()
        return self.compensation * loss

    def _window(self, sigma: float, dtype: torch.dtype) -> Window:
        """All are cut off at twice the last σ, or where taps fall below ε² of `dtype`.

        A tap of ε would still show beside a highlight, whose square it multiplies.
        """
        vanishing = sigma * math.sqrt(-4 * math.log(torch.finfo(dtype).eps))
        reach = int(min(2 * self.sigmas[-1], vanishing))
        return Window((gaussian_taps(2 * reach + 1, sigma),) * 2, "zeros")
