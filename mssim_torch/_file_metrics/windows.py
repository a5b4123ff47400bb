"""The SSIM of a pair's windows, by Wang's convention or another: its sums, map and worst region."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch._file_metrics.pairs import Pair, size_of
from mssim_torch.functional.options import Options, PoolingOptions
from mssim_torch.functional.problem import Problem, downsampling_factor, pooled, prepare

WINDOW = 11
REGION = 32  # windows along each side
_LEAST_KNOWN = 0.25  # the share of a region's windows that no-data must leave
_POOLING = PoolingOptions()


class Method(NamedTuple):
    downsample: bool = False
    convention: str | None = None  # "ffmpeg", "matlab" or "skimage"

    def factor(self, pair: Pair) -> int:
        return max(downsampling_factor(*pair.size), 1) if self.downsample else 1

    def shrunk(self, pair: Pair) -> Pair:
        return pair.shrunk(factor) if (factor := self.factor(pair)) > 1 else pair


def _options(pair: Pair, convention: str | None) -> tuple[Options, int]:
    """And the height of their window."""
    dims = len(pair.size)
    options = Options(data_range=pair.white, spatial_dims=dims, mask_mode="renormalize")
    if convention is None:  # the window is cut down along an axis that is shorter
        sizes = tuple(min(WINDOW, side - 1 | 1) for side in pair.size)
        return options.but(window_size=sizes), sizes[-2]
    if convention == "matlab":  # colours are the slices of a volume; `problems` repeats the rows
        dims = 3 if len(pair.channels) > 1 else dims
        padding = ("replicate", "valid", "replicate")[-dims:]
        return options.but(spatial_dims=dims, padding=padding), WINDOW
    side = 8 if convention == "ffmpeg" else 7
    if min(pair.size) < side:
        raise ValueError(f"--as {convention} needs {side} pixels a side, got {size_of(pair.size)}")
    options = options.but(window_size=side, sigma=None, sample_covariance=True)
    if convention == "skimage":
        return options, side
    # ffmpeg's C1 is a 64th of Wang's, and is rounded, which shows beside black.
    levels = 255 if pair.white == 1 else pair.white
    k1 = math.sqrt(round((0.01 * levels) ** 2 * 64)) / (64 * levels)
    return options.but(stride=4, k=(k1, 0.03)), side


def problems(
    pair: Pair, convention: str | None = None, pooled_by: str | None = None
) -> Iterator[Problem]:
    """Bands that share no window."""
    options, height = _options(pair, convention)
    reach = height - 1
    pair = pair.heightened(reach // 2) if convention == "matlab" else pair

    def of_rows(top: int, bottom: int) -> Problem:
        x, y = pair.rows(top, bottom)
        if options.spatial_dims != len(pair.size):
            x, y = x[:, None], y[:, None]
        return prepare(x, y, options.but(mask=pair.known(x, y)))

    for top, bottom in pair.bands(reach):
        if pooled_by is None:
            yield of_rows(top, bottom + reach)
            continue
        start = max(top - _POOLING.patch_size, 0)
        stop = min(bottom + reach + _POOLING.patch_size, pair.size[-2])
        wide = pooled(of_rows(start, stop), pooled_by, _POOLING)
        own = slice(top - start, bottom + reach - start)
        names = ["x", "y", "weight"] + ["mask"] * pair.has_holes
        yield wide.but(**{name: getattr(wide, name)[:, :, own] for name in names})


def summed(bands: Iterator[Problem]) -> tuple[Tensor, Tensor]:
    """Σ w·(1 - SSIM) and Σ w, each `(backgrounds, C)`."""
    parts = []
    for problem in bands:
        sums, mass = problem.plane_sums()
        if mass is None:
            mass = torch.full_like(sums, problem.windows_per_plane())
            sums = sums * mass
        parts.append(torch.stack([sums, mass]).cpu().double())
    sums, mass = torch.stack(parts).sum(0)
    check_for_data(bool(mass.any()))
    return sums, mass


def check_for_data(is_any_left: bool) -> None:
    if not is_any_left:
        raise ValueError("has too little data left where its reference has some")


def _maps(pair: Pair, method: Method) -> Iterator[Tensor]:
    """Band by band, averaged over channels, on the CPU. A window on no-data is NaN."""
    for problem in problems(method.shrunk(pair), method.convention):
        values = problem.map()
        planes = list(range(values.dim() - len(pair.size)))
        if problem.mask is None:
            yield values.mean(planes).cpu()
        else:
            counts = problem.but(y=problem.x).map()  # equal images score 1 in each window
            yield (values.sum(planes) / counts.sum(planes)).cpu()


def local_ssim(pair: Pair, method: Method) -> Tensor:
    return torch.cat(list(_maps(pair, method)), -2)


class Region(NamedTuple):
    score: float
    x: float = 0  # of its centre, in the pair's pixels
    y: float = 0


def worst_region(pair: Pair, downsample: bool) -> Region:
    """The lowest mean over any square of Wang's windows, or over as many as there are."""
    method = Method(downsample)
    sides = method.shrunk(pair).size
    windows = [min(WINDOW, side - 1 | 1) for side in sides]
    height, width = (min(REGION, n - size + 1) for n, size in zip(sides, windows, strict=True))
    worst = Region(math.inf)
    top = 0
    rows = torch.empty(2, 0, sides[1] - windows[1] - width + 2, device="cpu")
    for band in _maps(pair, method):
        scores_and_counts = torch.stack([band.nan_to_num(0), ~band.isnan()])
        rows = torch.cat([rows, _running_sums(scores_and_counts, width)], 1)
        if rows.shape[1] < height:
            continue
        sums, counts = _running_sums(rows.mT, height).mT
        means = (sums / counts).where(counts >= _LEAST_KNOWN * height * width, math.inf)
        row, column = divmod(int(means.argmin()), means.shape[1])
        worst = min(worst, Region(float(means[row, column]), column, top + row))
        top += len(means)
        rows = rows[:, len(means) :]  # those that regions further down still need
    check_for_data(worst.score < math.inf)
    x = worst.x + (width + windows[1] - 1) / 2
    y = worst.y + (height + windows[0] - 1) / 2
    return Region(worst.score, x * method.factor(pair), y * method.factor(pair))


def _running_sums(values: Tensor, length: int) -> Tensor:
    """Of each run of that length along the last axis."""
    totals = F.pad(values.cumsum(-1, dtype=torch.float64), (1, 0))
    return totals[..., length:] - totals[..., :-length]
