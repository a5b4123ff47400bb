"""Correlations between a metric's scores and opinions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from mssim_torch._extras import needs_extra
from mssim_torch.functional import checks

with needs_extra("cli"):
    from scipy import optimize, stats

COEFFICIENTS = ("pearson", "spearman", "kendall")
_FEWEST_FOR_LOGISTIC = 10


@dataclass(frozen=True)
class Agreement:
    """Coefficients as magnitudes, since some databases rate quality and others damage.

    Attributes:
        pairs: how many were rated.
        pearson, spearman, kendall: the correlations. Pearson's is taken after the logistic.
        intervals: 95%, for each of those by its name.
    """

    pairs: int
    pearson: float
    spearman: float
    kendall: float
    intervals: dict[str, tuple[float, float]]


def agreement(
    scores: ArrayLike,
    opinions: ArrayLike,
    *,
    resamples: int = 1000,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
) -> Agreement:
    """Pearson's, Spearman's and Kendall's (τ-b) correlation, with percentile bootstrap intervals.

    For Pearson's, the scores are first mapped to the opinions by a monotone logistic of five
    parameters, or for fewer than ten pairs a line. It is fitted once, and not for each resample.
    What constant or fewer than three values leave undefined is NaN.

    Args:
        scores, opinions: one of each for every pair.
        resamples, seed: of the bootstrap.
        progress: called with the resamples done and their total.

    Example:
        >>> round(agreement([1, 2, 3, 4], [80, 60, 30, 40]).spearman, 2)
        0.8
    """
    x = np.asarray(scores, float)
    y = np.asarray(opinions, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"scores and opinions must be lists of one length, got {x.shape} and {y.shape}"
        )
    if np.isnan(x).any() or not np.isfinite(y).all():
        raise ValueError("opinions must be finite and scores must not be NaN")
    checks.integer("resamples", resamples, 0)
    x = bounded(x)
    undefined = dict.fromkeys(COEFFICIENTS, (np.nan, np.nan))
    if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return Agreement(len(x), np.nan, np.nan, np.nan, undefined)
    predicted = fit_logistic(x, y)(x)

    def coefficients(rows: np.ndarray | slice) -> list[float]:
        a, b = x[rows], y[rows]
        ranks = np.corrcoef(stats.rankdata(a), stats.rankdata(b))[0, 1]
        return [np.corrcoef(predicted[rows], b)[0, 1], ranks, stats.kendalltau(a, b)[0]]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a resample may be constant
        overall = np.array(coefficients(slice(None)))
        random = np.random.default_rng(seed)
        drawn = []
        for done in range(1, resamples + 1):
            drawn.append(coefficients(random.integers(len(x), size=len(x))))
            if progress:
                progress(done, resamples)
        signed = np.reshape(drawn, (-1, 3)) * np.where(overall < 0, -1, 1)
        bounds = [np.nanpercentile(c, [2.5, 97.5]) if resamples else [np.nan] * 2 for c in signed.T]
    intervals = {
        name: (float(b[0]), float(b[1])) for name, b in zip(COEFFICIENTS, bounds, strict=True)
    }
    pearson, spearman, kendall = np.abs(overall).tolist()
    return Agreement(len(x), pearson, spearman, kendall, intervals)


def bounded(scores: np.ndarray) -> np.ndarray:
    """Put infinities, such as the PSNR of equal images, just beyond the other scores."""
    finite = scores[np.isfinite(scores)] if np.isfinite(scores).any() else np.zeros(1)
    margin = 0.1 * np.ptp(finite) or 1.0
    return np.asarray(scores.clip(finite.min() - margin, finite.max() + margin))


def fit_logistic(scores: np.ndarray, opinions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a1·(1/2 - 1/(1 + exp(a2·(Q - a3)))) + a4·Q + a5, monotone over the scores' span.

    Few pairs get a line. Only a2 and a3 are searched for, from the best of a grid: the others then
    follow from a least-squares problem.
    """
    centre = scores.mean()
    spread = scores.std() or 1.0
    standard = (scores - centre) / spread
    level = opinions.mean()
    curved = len(scores) >= _FEWEST_FOR_LOGISTIC

    def rising(shape: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Two curves whose non-negative sums are all the rising ones of this shape."""
        if not curved:
            return z[:, None]
        rate = np.exp(shape[0]) / 2
        middle = shape[1]
        marks = np.array([standard.min(), standard.max(), middle]).clip(
            standard.min(), standard.max()
        )
        slopes = rate * (1 - np.tanh(rate * (marks - middle)) ** 2)
        step = np.tanh(rate * (z - middle))
        return np.stack([step - slopes.min() * z, slopes.max() * z - step], 1)

    def fitted(shape: np.ndarray, sign: int) -> Callable[[np.ndarray], np.ndarray]:
        curves = rising(shape, standard)
        means = curves.mean(0)
        sizes = curves.std(0)
        sizes[sizes < 1e-9] = np.inf  # a curve this flat is rounding error
        amounts = optimize.nnls((curves - means) / sizes, sign * (opinions - level))[0] / sizes
        return lambda q: level + sign * (rising(shape, (q - centre) / spread) - means) @ amounts

    def misfit(shape: np.ndarray, sign: int) -> np.ndarray:
        return np.asarray(fitted(shape, sign)(scores) - opinions)

    grid = product(product(np.linspace(-1, 3, 9), np.linspace(-3, 3, 25)), (1, -1))
    start, sign = min(grid, key=lambda guess: float(np.square(misfit(*guess)).sum()))
    best = optimize.least_squares(misfit, start, bounds=([-3, -10], [4, 10]), args=(sign,)).x
    return fitted(best, sign)
