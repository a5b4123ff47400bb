"""The metrics by name. Each gives what its function would on the whole images."""

import math
import operator
from collections.abc import Callable, Sequence

import torch

from mssim_torch._file_metrics import windows
from mssim_torch._file_metrics.pairs import Pair, size_of
from mssim_torch._file_metrics.windows import Method, problems, summed
from mssim_torch.functional import wavelet
from mssim_torch.functional.options import WANG_WEIGHTS, Options, plan_for
from mssim_torch.functional.weber import weber_distance
from mssim_torch.kernels.pyramid import scales
from mssim_torch.kernels.reduction import as_parts, reducer

WORST = "ssim-worst"


def _single_scale(pooled_by: str | None) -> Callable[[Pair, Method], float]:
    def score(pair: Pair, method: Method) -> float:
        convention = None if pooled_by else method.convention
        sums, mass = summed(problems(method.shrunk(pair), convention, pooled_by))
        return 1 - float((sums.sum(1) / mass.sum(1)).mean())

    return score


def _check_size(name: str, pair: Pair, least: int) -> None:
    if min(pair.size) < least:
        hint = " in its chroma: pass --luma" if pair.channels == ("U",) else ""
        raise ValueError(
            f"{name} needs at least {least} pixels a side, got {size_of(pair.size)}{hint}"
        )


def _multiscale(pair: Pair, _: Method) -> float:
    count = len(WANG_WEIGHTS)
    _check_size("ms-ssim", pair, *plan_for(Options(), 1).window.least_sizes(count))
    terms = []
    for scale, is_last in scales(pair, count, lambda each: each.shrunk(2)):
        sums, mass = summed(p.but(plan=p.plan.but(luminance=is_last)) for p in problems(scale))
        terms.append(as_parts(sums / mass.clamp_min(1), None))
    reduce = reducer(
        reduction="mean", dtype=torch.float64, backend="auto", weights=WANG_WEIGHTS, product=True
    )
    return 1 - float(reduce(*terms).loss)


def _complex_wavelet(pair: Pair, _: Method) -> float:
    """Each band of rows is narrowed as it comes."""
    wavelets = wavelet.Wavelets()
    _check_size("cw-ssim", pair, wavelets.least_size())
    if pair.has_holes:
        raise ValueError("cw-ssim cannot leave no-data out, since its filters reach far")
    bands = (torch.stack([each / pair.white for each in pair.rows(*band)]) for band in pair.bands())
    rows = [wavelet.narrowed(band, wavelets) for band in bands]
    sums, mass = wavelet.plane_sums(torch.cat(rows, -2), pair.size[-1], wavelets)
    return 1 - float((sums / mass).mean())


def _mean_square(pair: Pair, a: float) -> float:
    """Of the Weberized error. Channels are averaged, so that grey scores the same saved as RGB."""
    total = 0.0
    count = 0
    for band in pair.bands():
        x, y = pair.rows(*band)
        known = pair.known(x, y)
        if known is not None:
            x, y = x.where(known, 0), y.where(known, 0)
        distances = weber_distance(x, y, a=a, data_range=pair.white, reduction="none")
        total += sum(each**2 for each in distances.tolist()) * math.prod(x.shape[2:])
        count += x.numel() if known is None else int(known.sum())
    windows.check_for_data(count > 0)
    return total / count / pair.white ** (2 - 2 * a)


_OF_A_PAIR: dict[str, Callable[[Pair, Method], float]] = {
    "ssim": _single_scale(None),
    "ms-ssim": _multiscale,
    "ssim-rho": _single_scale("rho"),
    "ssim-cos": _single_scale("cos"),
    "cw-ssim": _complex_wavelet,
    "weber": lambda pair, _: math.sqrt(_mean_square(pair, a=1)),
    "psnr": lambda pair, _: decibels(_mean_square(pair, a=0)),
    WORST: lambda pair, method: windows.worst_region(pair, method.downsample).score,
}
NAMES = list(_OF_A_PAIR)


def decibels(error: float) -> float:
    return -10 * math.log10(error) if error > 0 else math.inf


def merged(name: str, scores: Sequence[float], weights: Sequence[float] | None = None) -> float:
    """Of several frames or planes. PSNR is that of the mean error, which one equal frame leaves."""
    if name == WORST:
        return min(scores)
    weights = weights or [1] * len(scores)
    if name == "psnr":
        errors = [10 ** (-each / 10) for each in scores]
        return decibels(_mean(errors, weights))
    return _mean(scores, weights)


def _mean(values: Sequence[float], weights: Sequence[float]) -> float:
    return math.fsum(map(operator.mul, values, weights)) / sum(weights)


def score(name: str, pairs: list[Pair], downsample: bool = False) -> float:
    """Of the frames of a stack."""
    return merged(name, [_OF_A_PAIR[name](pair, Method(downsample)) for pair in pairs])


def frame_scores(name: str, planes: list[Pair], method: Method) -> dict[str, float]:
    """A metric of one frame, and what it reports beside itself. Planes count by their pixels."""
    if name == WORST:
        return _with_its_place(planes, method)
    pixels = [math.prod(each.size) for each in planes]
    if name != "ssim" or method.convention != "ffmpeg":
        return {name: merged(name, [_OF_A_PAIR[name](each, method) for each in planes], pixels)}
    by_channel: dict[str, float] = {}
    weights = []
    for plane, count in zip(planes, pixels, strict=True):
        sums, mass = summed(problems(plane, "ffmpeg"))
        by_channel |= zip(plane.channels, (1 - sums.sum(0) / mass.sum(0)).tolist(), strict=True)
        weights += [count] * len(plane.channels)
    overall = merged(name, list(by_channel.values()), weights)
    return {name: overall, **by_channel, "dB": decibels(1 - overall)}


def _with_its_place(planes: list[Pair], method: Method) -> dict[str, float]:
    """In the pixels of the first plane."""
    regions = [windows.worst_region(each, method.downsample) for each in planes]
    worst = min(regions)
    own_height, own_width = planes[regions.index(worst)].size
    height, width = planes[0].size
    x = int(worst.x * width / own_width)
    y = int(worst.y * height / own_height)
    return {WORST: worst.score, "region_x": x, "region_y": y}
