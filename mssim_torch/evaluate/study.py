"""Score a whole database."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mssim_torch._extras import needs_extra
from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import Pair, View, aligned, pairs_of
from mssim_torch.evaluate.agreement import Agreement, agreement, bounded, fit_logistic
from mssim_torch.evaluate.databases import read_database
from mssim_torch.functional import checks
from mssim_torch.functional.colour import frame_luma
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_METRICS = ("ssim", "ssim-rho", "ssim-cos")


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. Each array has an entry for each pair, in the database's order.

    Attributes:
        scores: by metric.
        opinions, distortions: from the database.
        distortion_names: for those distortions that are numbers.
        notes: on how files were read.
    """

    scores: dict[str, np.ndarray]
    opinions: np.ndarray
    distortions: np.ndarray
    distortion_names: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def agreement(
        self,
        metric: str,
        distortion: str | None = None,
        *,
        resamples: int = 1000,
        seed: int = 0,
        progress: Callable[[int, int], object] | None = None,
    ) -> Agreement:
        """Of one `metric` over all pairs, or those with one `distortion`, by its number or name.

        `resamples`, `seed` and `progress` are as for `mssim_torch.evaluate.agreement`.
        """
        numbers = {name: number for number, name in self.distortion_names.items()}
        distortion = numbers.get(distortion or "", distortion)
        checks.one_of("metric", metric, list(self.scores))
        checks.one_of("distortion", distortion, [None, *sorted(set(self.distortions.tolist()))])
        rows = slice(None) if distortion is None else self.distortions == distortion
        return agreement(
            self.scores[metric][rows],
            self.opinions[rows],
            resamples=resamples,
            seed=seed,
            progress=progress,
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
                dots,
                [self.distortion_names.get(kind, kind) for kind in kinds],
                loc="outside right center",
                ncols=1 + len(kinds) // 13,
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
    columns: Mapping[str, str] | None = None,
    reference_folder: str | PathLike[str] | None = None,
    distorted_folder: str | PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    progress: Callable[[int, int], object] | None = None,
) -> Evaluation:
    """Score the luma of every pair in a TID2008, TID2013 or KADID-10k folder, or in a CSV file.

    Args:
        database: a CSV needs the columns reference, distorted and score, and may have distortion.
        metrics: names as for `mssim compare`, or your own functions by name, which take the
            distorted and the reference image as `(1, 1, H, W)` in 0-1.
        downsample: as Wang's `ssim.m` and the published tables do, for the single-scale SSIMs.
        data_range: the value of white in files whose type does not say.
        encoding: of a CSV that is neither UTF-8 nor UTF-16.
        columns: other names in the CSV, such as `{"score": "quality"}`.
        reference_folder, distorted_folder: where the images are, if not beside the list.
        device: where they are scored.
        progress: called with the pairs done and their total.
    """
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    for name in [] if isinstance(metrics, Mapping) else names:
        checks.one_of("metrics", name, named.NAMES)
    given = {"reference": reference_folder, "distorted": distorted_folder}
    folders = {column: Path(folder) for column, folder in given.items() if folder is not None}
    rated, distortion_names = read_database(Path(database), encoding, columns or {}, folders)
    notes: dict[str, None] = {}

    @lru_cache(maxsize=4)
    def picture(path: Path) -> Picture:
        found = read(path, data_range)
        notes.update((f"{path}: {note}", None) for note in found.notes)
        return found

    def score(name: str, pairs: list[Pair]) -> float:
        if not isinstance(metrics, Mapping):
            return named.score(name, pairs, downsample)
        images = (zip(*pair.rows(0, pair.size[0]), strict=True) for pair in pairs)
        return fmean(float(metrics[name](x[None], y[None])) for each in images for x, y in each)

    scores = {name: np.empty(len(rated)) for name in names}
    for i, (reference, distorted, *_) in enumerate(rated):
        x, y, doubts = aligned(picture(distorted), picture(reference), distorted, reference)
        notes.update((f"{distorted}: {doubt}", None) for doubt in doubts)
        try:
            pairs = pairs_of(x, y, View(device, frame_luma))
            for name in names:
                scores[name][i] = score(name, pairs)
        except ValueError as error:
            raise FileError(distorted, str(error)) from error
        if progress:
            progress(i + 1, len(rated))
    opinions = np.array([p.opinion for p in rated])
    distortions = np.array([p.distortion for p in rated])
    return Evaluation(scores, opinions, distortions, distortion_names, tuple(notes))
