"""`mssim compare`."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import typer

from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, check_alike, pairs_of, size_of
from mssim_torch.cli import paths, text
from mssim_torch.cli.heat_map import HeatMap
from mssim_torch.cli.jobs import run_jobs
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.functional.colour import studio_luma
from mssim_torch.io.folders import pair_folders
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.runtime.devices import choose_device

_BELOW = 3  # the exit status; 1 is an error and 2 a wrong argument


def view_for(device: str, luma: bool, crop: int, volume: bool) -> View:
    return View(choose_device(device), studio_luma if luma else None, crop, volume)


class Comparison(NamedTuple):
    names: list[str]
    view: View
    downsample: bool
    data_range: float | None
    heat_map: HeatMap | None

    def run(self, reference: Path, distorted: Path, form: str, least: float | None) -> None:
        """Score each pair of files, and print the rows in that form."""
        self._check(reference, distorted, least)
        # One reference is read once. Of many, none is kept while the next is read.
        reading = lru_cache(0 if reference.is_dir() else 1)(paths.opened)
        low: list[text.Row] = []

        def work(pair: tuple[Path, Path], _: object) -> text.Row:
            y = reading(pair[0], self.data_range)
            x = paths.opened(pair[1], self.data_range)
            scores = self._scores(x, y, pair[1], pair[0])
            return {"reference": str(pair[0]), "distorted": str(pair[1]), **scores}

        def show(rows: list[text.Row]) -> None:
            low.extend(row for row in rows if least is not None and not row[self.names[0]] >= least)
            if form == "table" and len(rows) > 1:
                means = {name: fmean(row[name] for row in rows) for name in self.names}
                rows = [*rows, {"reference": f"mean of {len(rows)}", "distorted": "", **means}]
            text.print_rows(rows, ["reference", "distorted", *self.names], form)
            for row in low:
                text.say(f"{row['distorted']}: {self.names[0]} is below {least:g}")

        run_jobs("comparing", _pairs(reference, distorted), work, show)
        if low:
            raise typer.Exit(_BELOW)

    def _check(self, reference: Path, distorted: Path, least: float | None) -> None:
        """Refuse options that cannot work, before any file is read."""
        check_numbers(data_range=self.data_range)
        paths.check_exists(reference, distorted)
        if reference.is_dir() and not distorted.is_dir():
            raise ValueError(f"{distorted} must be a folder, since {reference} is one")
        if least is not None and math.isnan(least):
            raise ValueError("--fail-below must be a number, got nan")
        if least is not None and self.names[0] == "weber":
            raise ValueError("--fail-below needs a first metric that rises with quality, got weber")
        if self.view.volume and (self.downsample or set(self.names) - {"ssim", "psnr", "weber"}):
            raise ValueError("--volume takes ssim, psnr and weber, without --downsample")
        if self.heat_map:
            if distorted.is_dir():
                raise ValueError("--map needs two files, got a folder")
            paths.check_free(self.heat_map.path, self.heat_map.overwrite)

    def _scores(self, x: Picture, y: Picture, x_path: Path, y_path: Path) -> dict[str, float]:
        check_alike(x, y, x_path, y_path)
        paths.note_profiles(x, y, x_path, y_path)
        try:
            pairs = pairs_of(x, y, self.view)
            scores = {name: named.score(name, pairs, self.downsample) for name in self.names}
        except ValueError as error:
            raise FileError(x_path, str(error)) from None
        if min(pairs[0].size) < named.WINDOW and any("ssim" in name for name in self.names):
            text.note(x_path, f"is only {size_of(pairs[0].size)}, so the window is cut to fit")
        if self.heat_map:
            maps = [named.local_ssim(pair, self.downsample).numpy() for pair in pairs]
            self.heat_map.write(maps[0] if self.view.volume else np.stack(maps))
        return scores


def _pairs(reference: Path, distorted: Path) -> Sequence[tuple[Path, Path] | FileError]:
    if reference.is_dir():
        return pair_folders(paths.listed(reference, distorted), paths.listed(distorted, reference))
    if not distorted.is_dir():
        return [(reference, distorted)]
    listing = paths.listed(distorted)
    return [*((reference, path) for path in listing.images), *listing.unreadable]
