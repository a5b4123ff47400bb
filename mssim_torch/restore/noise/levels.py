"""The variance of noise against brightness, as the lower envelope of blocks' variances."""

import numpy as np

_KNOTS, _ROUNDS = 5, 12
_QUANTILE, _SPREAD = 0.1, 0.1
_BENDING, _TILTING = 0.1, 0.01
_LEAST = 0.25  # how far the variance may fall below the darkest knot's


def variance_curve(
    brightness: np.ndarray, variances: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Knots from 0 to 1 and their variances, by quantile regression on relative errors.

    A penalty on bending draws it to the straight line of shot noise where blocks are few.
    """
    knots = np.linspace(brightness.min(), max(brightness.max(), brightness.min() + 0.05), _KNOTS)
    basis = np.stack([np.interp(brightness, knots, each) for each in np.eye(_KNOTS)], 1)
    typical = max(float(np.quantile(variances, _QUANTILE)), 1e-6 * variances.mean(), 1e-24)
    variances, trust = (variances / typical).clip(1e-3), trust / (trust.sum() + 1e-30)
    values, steps = np.ones(_KNOTS), np.diff(np.eye(_KNOTS), axis=0)
    bends = np.diff(steps, axis=0)
    for _ in range(_ROUNDS):
        fitted = basis @ values
        errors = np.log(variances / fitted)
        weights = trust * np.where(errors > 0, _QUANTILE, 1 - _QUANTILE) / np.hypot(errors, _SPREAD)
        slopes = basis / fitted[:, None]
        bent = bends / values[1:-1, None]
        tilted = steps / np.maximum(values[1:], values[:-1])[:, None]
        penalty = (
            _BENDING * bent.T @ bent + _TILTING * tilted.T @ tilted + 1e-9 * np.diag(values**-2)
        )
        system = slopes.T @ (weights[:, None] * slopes) + penalty
        change = np.linalg.solve(system, slopes.T @ (weights * errors) - penalty @ values)
        values = (values + change).clip(values / 3, values * 3)
    # Single pixels are darker and brighter than any block. Only a rising line goes on.
    spacing = knots[1] - knots[0]
    darkest = values[0] - max(values[1] - values[0], 0) / spacing * knots[0]
    brightest = values[-1] + max(values[-1] - values[-2], 0) / spacing * max(1 - knots[-1], 0)
    ends = max(darkest, _LEAST * values[0]), brightest
    return np.r_[0, knots, max(knots[-1], 1)], typical * np.r_[ends[0], values, ends[1]]
