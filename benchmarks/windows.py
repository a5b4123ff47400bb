"""The gradient's cost as the window grows.

Molina Orihuela and Ebrahimi claim that their Theorem 1 removes the window's area from the cost of
Eq. 11, which visits every pixel of every patch. Both are computed here for one 256² float32 image
and checked against each other.
"""

from functools import partial
from itertools import product

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.harness import Report, photo_pair
from mssim_torch import ssim_value_and_grad
from mssim_torch.check.report import Table
from mssim_torch.check.timing import interleaved
from mssim_torch.kernels import filters
from mssim_torch.window import Window, gaussian_taps


def per_patch_gradient(x: Tensor, y: Tensor, size: int) -> Tensor:
    """Eq. 9 to 11: one term for each position within the patch, vectorised over the patches."""
    taps = gaussian_taps(size, size / 7)
    mx, my, xx, yy, xy = filters.blur(
        torch.stack([x, y, x * x, y * y, x * y]), Window((taps,) * 2, "valid")
    )
    b1, b2 = mx**2 + my**2 + 1e-4, xx + yy - mx**2 - my**2 + 9e-4
    lum, cs = (2 * mx * my + 1e-4) / b1, (2 * (xy - mx * my) + 9e-4) / b2
    by_lum, by_cs = cs * (my - mx * lum) / b1, lum / b2
    gradient, (rows, columns) = torch.zeros_like(x), mx.shape
    for i, j in product(range(size), repeat=2):
        at = slice(i, i + rows), slice(j, j + columns)
        gradient[at] += 2 * taps[i] * taps[j] * (by_lum + by_cs * (y[at] - my - cs * (x[at] - mx)))
    return gradient / mx.numel()


def run() -> Report:
    x, y = photo_pair((256, 256))
    rows = []
    for size in (3, 7, 11, 15, 21, 33, 45, 65):
        theorem = partial(ssim_value_and_grad, x, y, window_size=size, sigma=size / 7)
        exact = per_patch_gradient(x.double(), y.double(), size)
        assert (theorem()[1] - exact).norm() < 1e-3 * exact.norm()
        calls = {
            "Eq. 11, per patch": partial(per_patch_gradient, x, y, size),
            "Theorem 1, eager": partial(theorem, backend="eager"),
            "Theorem 1, fused": theorem,
        }
        rows.append({"taps": size, **interleaved(calls, rounds=5)})
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name in calls:
        axes.semilogy([row["taps"] for row in rows], [row[name] for row in rows], "o-", label=name)
    axes.set(xlabel="window side", ylabel="ms for one gradient")
    axes.legend()
    return Report([Table("Milliseconds", rows)], figure)
