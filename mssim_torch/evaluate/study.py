"""Score a whole database."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mssim_torch._extras import needs_extra
from mssim_torch._scores import SCORES, comparable
from mssim_torch.evaluate.agreement import Agreement, agreement, bounded, fit_logistic
from mssim_torch.evaluate.databases import read_database
from mssim_torch.functional import checks
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import read

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_METRICS = ("ssim", "ssim-rho", "ssim-cos")
_LUMA = (0.299, 0.587, 0.114)


@dataclass(frozen=True)
class Evaluation:
    """One entry for each pair, in the database's order."""

    scores: dict[str, np.ndarray]  # by metric
    opinions: np.ndarray
    distortions: np.ndarray

    def agreement(
        self, metric: str, distortion: str | None = None, *, resamples: int = 1000, seed: int = 0
    ) -> Agreement:
        """Over all pairs, or those with one distortion."""
        checks.one_of("metric", metric, list(self.scores))
        checks.one_of("distortion", distortion, [None, *sorted(set(self.distortions.tolist()))])
        rows = slice(None) if distortion is None else self.distortions == distortion
        return agreement(
            self.scores[metric][rows], self.opinions[rows], resamples=resamples, seed=seed
        )

    def plot(self) -> "Figure":
        """Opinions against each metric, with the fitted logistic."""
        with needs_extra("cli"):
            from matplotlib.figure import Figure

        figure = Figure(figsize=(4.2 * len(self.scores) + 1, 3.8), layout="constrained")
        panels = figure.subplots(1, len(self.scores), sharey=True, squeeze=False)[0]
        kinds = sorted(set(self.distortions.tolist()))
        for axes, (name, raw) in zip(panels, self.scores.items(), strict=True):
            scores = bounded(raw)
            dots = [
                axes.scatter(scores[rows], self.opinions[rows], 12, marker="os^"[i // 10 % 3])
                for i, rows in enumerate(self.distortions == kind for kind in kinds)
            ]
            line = np.linspace(scores.min(), scores.max(), 200)
            axes.plot(line, fit_logistic(scores, self.opinions)(line), "k", linewidth=1)
            axes.set_title(f"Spearman {self.agreement(name, resamples=0).spearman:.3f}")
            axes.set_xlabel(name, parse_math=False)
        panels[0].set_ylabel("opinion score")
        if any(kinds):
            legend = figure.legend(
                dots, kinds, loc="outside right center", ncols=1 + len(kinds) // 13
            )
            for label in legend.get_texts():
                label.set_parse_math(False)
        return figure


@torch.no_grad()
def evaluate(
    database: str | PathLike[str],
    *,
    metrics: Sequence[str] | Mapping[str, Callable[[Tensor, Tensor], Tensor]] = DEFAULT_METRICS,
    downsample: bool = True,
    data_range: float | None = None,
    encoding: str | None = None,
    device: str | torch.device = "cpu",
    progress: Callable[[int, int], object] | None = None,
) -> Evaluation:
    """Score the luma of every pair in a TID2008 or TID2013 folder, or in a CSV file.

    Args:
        database: a CSV needs the columns reference, distorted and score, and may have distortion.
        metrics: names as for `mssim compare`, or your own functions by name, which take the
            distorted and the reference image as `(1, 1, H, W)` in 0-1.
        downsample: as Wang's `ssim.m` and the published tables do, for the single-scale SSIMs.
        data_range: the value of white in files whose type does not say.
        encoding: of a CSV that is neither UTF-8 nor UTF-16.
    """
    if not isinstance(metrics, Mapping):
        names = [metrics] if isinstance(metrics, str) else metrics
        for name in names:
            checks.one_of("metrics", name, list(SCORES))
        metrics = {name: partial(SCORES[name], downsample=downsample) for name in names}
    pairs = read_database(Path(database), encoding)

    @lru_cache(maxsize=4)
    def luma(path: Path) -> Tensor:
        image = read(path, data_range).tensor(device)
        return image if len(image) == 1 else torch.tensordot(image.new_tensor([_LUMA]), image, 1)

    scores = {name: np.empty(len(pairs)) for name in metrics}
    for i, pair in enumerate(pairs):
        x, y = comparable(
            luma(pair.distorted), luma(pair.reference), pair.distorted, pair.reference
        )
        for name, metric in metrics.items():
            try:
                scores[name][i] = float(metric(x[None], y[None]))
            except ValueError as error:
                raise FileError(pair.distorted, str(error)) from error
        if progress:
            progress(i + 1, len(pairs))
    return Evaluation(
        scores, np.array([p.opinion for p in pairs]), np.array([p.distortion for p in pairs])
    )
