"""The metrics by name. Each gives what its function would on the whole images."""

import math
from collections.abc import Callable, Iterator
from statistics import fmean

import torch
from torch import Tensor

from mssim_torch._file_metrics.pairs import Pair, size_of
from mssim_torch.functional import wavelet
from mssim_torch.functional.options import WANG_WEIGHTS, Options, PoolingOptions, plan_for
from mssim_torch.functional.problem import Problem, downsampling_factor, pooled, prepare
from mssim_torch.functional.weber import weber_distance
from mssim_torch.kernels.pyramid import scales
from mssim_torch.kernels.reduction import as_parts, reducer

WINDOW = 11
_POOLING = PoolingOptions()


def _problems(pair: Pair, kind: str | None = None) -> Iterator[Problem]:
    """Bands that share no window. Wang's window is cut down along an axis that is shorter."""
    sizes = tuple(min(WINDOW, side - 1 | 1) for side in pair.size)
    options = Options(data_range=1.0, window_size=sizes, spatial_dims=len(sizes))
    reach = sizes[-2] - 1
    for top, bottom in pair.bands(reach):
        if kind is None:
            yield prepare(*pair.rows(top, bottom + reach), options)
            continue
        start = max(top - _POOLING.patch_size, 0)
        stop = min(bottom + reach + _POOLING.patch_size, pair.size[-2])
        wide = pooled(prepare(*pair.rows(start, stop), options), kind, _POOLING)
        own = slice(top - start, bottom + reach - start)
        yield wide.but(**{name: getattr(wide, name)[:, :, own] for name in ("x", "y", "weight")})


def _summed(problems: Iterator[Problem]) -> tuple[Tensor, Tensor]:
    """Σ w·(1 - SSIM) and Σ w, each `(backgrounds, C)`."""
    parts = []
    for problem in problems:
        sums, mass = problem.plane_sums()
        if mass is None:
            mass = torch.full_like(sums, problem.windows_per_plane())
            sums = sums * mass
        parts.append(torch.stack([sums, mass]).cpu().double())
    sums, mass = torch.stack(parts).sum(0)
    return sums, mass


def _downsampled(pair: Pair, downsample: bool) -> Pair:
    factor = downsampling_factor(*pair.size) if downsample else 1
    return pair.shrunk(factor) if factor > 1 else pair


def _single_scale(kind: str | None) -> Callable[[Pair, bool], float]:
    def score(pair: Pair, downsample: bool) -> float:
        sums, mass = _summed(_problems(_downsampled(pair, downsample), kind))
        return 1 - float((sums.sum(1) / mass.sum(1)).mean())

    return score


def _multiscale(pair: Pair, _: bool) -> float:
    count = len(WANG_WEIGHTS)
    (least,) = plan_for(Options(window_size=WINDOW), 1).window.least_sizes(count)
    if min(pair.size) < least:
        raise ValueError(f"ms-ssim needs at least {least} pixels a side, got {size_of(pair.size)}")
    terms = []
    for scale, is_last in scales(pair, count, lambda each: each.shrunk(2)):
        sums, mass = _summed(p.but(plan=p.plan.but(luminance=is_last)) for p in _problems(scale))
        terms.append(as_parts(sums / mass, None))
    reduce = reducer(
        reduction="mean", dtype=torch.float64, backend="auto", weights=WANG_WEIGHTS, product=True
    )
    return 1 - float(reduce(*terms).loss)


def _complex_wavelet(pair: Pair, _: bool) -> float:
    """Each band of rows is narrowed as it comes."""
    wavelets = wavelet.Wavelets()
    if min(pair.size) < (least := wavelets.least_size()):
        raise ValueError(f"cw-ssim needs at least {least} pixels a side, got {size_of(pair.size)}")
    rows = [wavelet.narrowed(torch.stack(pair.rows(*band)), wavelets) for band in pair.bands()]
    sums, mass = wavelet.plane_sums(torch.cat(rows, -2), pair.size[-1], wavelets)
    return 1 - float((sums / mass).mean())


def _mean_square(pair: Pair, a: float) -> float:
    """Of the Weberized error. Channels are averaged, so that grey scores the same saved as RGB."""
    total = 0.0
    for top, bottom in pair.bands():
        x, y = pair.rows(top, bottom)
        distances = weber_distance(x, y, a=a, data_range=1, reduction="none")
        total += fmean(each**2 for each in distances.tolist()) / x.shape[1] * (bottom - top)
    return total / pair.size[-2]


# Each takes a pair and whether to downsample.
_OF_A_FRAME: dict[str, Callable[[Pair, bool], float]] = {
    "ssim": _single_scale(None),
    "ms-ssim": _multiscale,
    "ssim-rho": _single_scale("rho"),
    "ssim-cos": _single_scale("cos"),
    "cw-ssim": _complex_wavelet,
    "weber": lambda pair, _: math.sqrt(_mean_square(pair, a=1)),
    "psnr": lambda pair, _: _mean_square(pair, a=0),
}
NAMES = list(_OF_A_FRAME)


def score(name: str, pairs: list[Pair], downsample: bool = False) -> float:
    """The mean over frames. PSNR is that of the mean error, which one equal frame leaves finite."""
    mean = fmean(_OF_A_FRAME[name](pair, downsample) for pair in pairs)
    return mean if name != "psnr" else -10 * math.log10(mean) if mean else math.inf


def local_ssim(pair: Pair, downsample: bool) -> Tensor:
    """The SSIM of each window, averaged over channels, on the CPU."""
    problems = _problems(_downsampled(pair, downsample))
    return torch.cat([problem.map().mean((0, 1)).cpu() for problem in problems], -2)
