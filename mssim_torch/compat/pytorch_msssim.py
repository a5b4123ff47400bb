"""The calls of `pytorch_msssim`."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from mssim_torch.compat._leniency import constants, ranged
from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.objective import prepared_loss
from mssim_torch.functional.options import Objective, Options, checked_weights, plan_for
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.kernels.pyramid import scales
from mssim_torch.padding import extended
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import unscripted
from mssim_torch.runtime.tensors import working_dtype
from mssim_torch.window import Window

__all__ = ["MS_SSIM", "SSIM", "ms_ssim", "ssim"]


def ssim(
    X: Tensor,
    Y: Tensor,
    data_range: float = 255,
    size_average: bool = True,
    win_size: int = 11,
    win_sigma: float = 1.5,
    win: Tensor | None = None,
    K: Sequence[float] = (0.01, 0.03),
    nonnegative_ssim: bool = False,
) -> Tensor:
    """SSIM with a default range of 255. An axis shorter than the window is not blurred."""
    return _ssim(
        X,
        Y,
        peak=data_range,
        size_average=size_average,
        size=win_size,
        sigma=win_sigma,
        win=win,
        k=K,
        nonnegative=nonnegative_ssim,
    )


@PlannedCall
def _ssim(
    x: Tensor,
    y: Tensor,
    *,
    peak: float,
    size_average: bool,
    size: int,
    sigma: float,
    win: Tensor | None,
    k: Sequence[float],
    nonnegative: bool,
) -> Prepared:
    problem = _problem(x, y, peak, size, sigma, win, k)
    if size_average and not nonnegative and x.numel() > 0:
        return prepared_loss(problem, Objective("mean", is_score=True))
    return Prepared(problem, partial(_from_planes, size_average, nonnegative))


def _from_planes(size_average: bool, nonnegative: bool, problem: Problem) -> Tensor:
    scores = 1 - problem.plane_sums().total
    scores = scores.relu() if nonnegative else scores
    return scores.mean() if size_average else scores.mean(1)


def ms_ssim(
    X: Tensor,
    Y: Tensor,
    data_range: float = 255,
    size_average: bool = True,
    win_size: int = 11,
    win_sigma: float = 1.5,
    win: Tensor | None = None,
    weights: Sequence[float] | None = None,
    K: Sequence[float] = (0.01, 0.03),
) -> Tensor:
    """MS-SSIM with odd sizes padded by zeros, and negative terms set to 0."""
    problem = _problem(X, Y, data_range, win_size, win_sigma, win, K)
    exponents = checked_weights(weights)
    limit = ((win_size if win is None else win.shape[-1]) - 1) * 2 ** (len(exponents) - 1)
    if min(problem.x.shape[-2:]) <= limit:
        raise ValueError(
            f"X and Y must be larger than {limit} pixels a side for {len(exponents)} scales, got "
            f"{tuple(X.shape)}. Pass fewer weights or a smaller win_size"
        )
    losses = [
        scale.but(plan=scale.plan.but(luminance=is_last)).plane_sums().total
        for scale, is_last in scales(problem.for_pyramid(), len(exponents), _halved)
    ]
    terms = (1 - torch.stack(losses)).relu()
    scores = torch.stack([t**w for t, w in zip(terms, exponents, strict=True)]).prod(0)
    return scores.mean() if size_average else scores.mean(1)


class SSIM(nn.Module):
    """`ssim` as a module. `channel` and `spatial_dims` are accepted; the images decide both."""

    def __init__(
        self,
        data_range: float = 255,
        size_average: bool = True,
        win_size: int = 11,
        win_sigma: float = 1.5,
        channel: int = 3,
        spatial_dims: int = 2,
        K: Sequence[float] = (0.01, 0.03),
        nonnegative_ssim: bool = False,
    ) -> None:
        super().__init__()
        self.data_range = data_range
        self.size_average = size_average
        self.K = K
        self.win_size = win_size
        self.win_sigma = win_sigma
        self.nonnegative_ssim = nonnegative_ssim

    @unscripted
    def forward(self, X: Tensor, Y: Tensor) -> Tensor:
        shared = self.data_range, self.size_average, self.win_size, self.win_sigma
        return ssim(X, Y, *shared, K=self.K, nonnegative_ssim=self.nonnegative_ssim)


class MS_SSIM(nn.Module):
    """`ms_ssim` as a module."""

    def __init__(
        self,
        data_range: float = 255,
        size_average: bool = True,
        win_size: int = 11,
        win_sigma: float = 1.5,
        channel: int = 3,
        spatial_dims: int = 2,
        weights: Sequence[float] | None = None,
        K: Sequence[float] = (0.01, 0.03),
    ) -> None:
        super().__init__()
        self.data_range = data_range
        self.size_average = size_average
        self.K = K
        self.win_size = win_size
        self.win_sigma = win_sigma
        self.weights = weights

    @unscripted
    def forward(self, X: Tensor, Y: Tensor) -> Tensor:
        shared = self.data_range, self.size_average, self.win_size, self.win_sigma
        return ms_ssim(X, Y, *shared, weights=self.weights, K=self.K)


def _problem(
    x: Tensor,
    y: Tensor,
    peak: float,
    size: int,
    sigma: float,
    win: Tensor | None,
    k: Sequence[float],
) -> Problem:
    """Check the peer's arguments, and turn them into ours. Axes of length 1 are dropped."""
    checks.pair(x, y)
    shape = (*x.shape[:2], *[n for n in x.shape[2:] if n != 1])
    if len(shape) not in (4, 5):
        raise ValueError(f"X and Y must be (N,C,H,W) or (N,C,D,H,W), got {tuple(x.shape)}")
    if len(shape) < x.dim():
        x, y = x.reshape(shape), y.reshape(shape)
    x, y, peak = ranged(x, y, peak)
    problem = prepare(x, y, Options(data_range=peak, window_size=1, k=constants(k)))
    taps = (
        plan_for(Options(window_size=size, sigma=sigma), 1).window.taps[0]
        if win is None
        else _taps(win)
    )
    if len(taps) % 2 == 0:
        raise ValueError(f"win_size must be odd, got {len(taps)}")
    return _fitted(problem, (taps,) * (len(shape) - 2))


def _taps(win: Tensor) -> tuple[float, ...]:
    rows = win.detach().cpu().double().reshape(-1, win.shape[-1])
    taps = (rows[0] + rows[0].flip(0)) / 2
    if (rows - taps).abs().max() > 1e-6 or abs(taps.sum() - 1) > 1e-3:
        raise ValueError(
            "win must hold the same symmetric taps that sum to 1 for each channel, "
            f"got {rows[0].tolist()} for the first"
        )
    return tuple((taps / taps.sum()).tolist())


def _fitted(problem: Problem, taps: tuple[tuple[float, ...], ...]) -> Problem:
    sizes = problem.x.shape[2:]
    fitting = tuple([t if len(t) <= n else (1.0,) for t, n in zip(taps, sizes, strict=True)])
    if fitting != taps:
        warn_the_caller(f"an axis of {tuple(sizes)} is shorter than the window: not blurred")
    return problem.but(plan=problem.plan.but(window=Window(fitting, "valid")))


def _halved(problem: Problem) -> Problem:
    """An odd size gets a zero before it."""
    for axis, size in enumerate(problem.x.shape[2:], start=2):
        if size % 2:
            dtype = working_dtype(problem.x, problem.y)
            x, y = (extended(each.to(dtype), axis, 1, 0) for each in (problem.x, problem.y))
            problem = problem.but(x=x, y=y)
    return _fitted(problem.shrunk(), problem.plan.window.taps)
