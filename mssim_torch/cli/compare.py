"""`mssim compare`."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import typer
from PIL import Image, ImageDraw

from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, aligned, pairs_of, size_of
from mssim_torch.cli import paths, text
from mssim_torch.cli.jobs import run_jobs
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.functional.colour import studio_luma
from mssim_torch.io.folders import Listing, pair_folders, with_suffix
from mssim_torch.io.names import suffix_of
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import readable_suffixes
from mssim_torch.io.write import write
from mssim_torch.runtime.devices import choose_device

# The picture of `mssim compare --map`.

_NARROWEST_SCALE = 128


class HeatMap(NamedTuple):
    path: Path
    colour_scale: bool
    overwrite: bool

    def write(self, values: np.ndarray) -> None:
        """`(frames, H, W)`: a pixel for each window, from dark purple at 0 to yellow at 1."""
        if self.path.suffix.lower() == ".npy":
            pixels = values[..., None]
        else:
            pixels = np.stack([self._coloured(frame) for frame in values])
        write(self.path, Picture(pixels if len(pixels) > 1 else pixels[0]), self.overwrite)

    def _coloured(self, values: np.ndarray) -> np.ndarray:
        from matplotlib import colormaps

        table = colormaps["viridis"](np.arange(256), bytes=True)[:, :3]
        pixels = table[np.stack([(256 * row).clip(0, 255).astype(np.uint8) for row in values])]
        return _above_scale(pixels, table) if self.colour_scale else pixels


def _above_scale(pixels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The map keeps its place in the top left corner."""
    height = len(pixels)
    width = max(pixels.shape[1], _NARROWEST_SCALE)
    unit = max(width // 48, 10)
    page = Image.new("RGB", (width, height + 3 * unit), "white")
    page.paste(Image.fromarray(pixels))
    bar = Image.fromarray(table[None]).resize((width, unit), Image.Resampling.NEAREST)
    page.paste(bar, (0, height + unit // 2))
    for label, across, anchor in (
        ("0", 0, "la"),
        ("SSIM 0.5", width / 2, "ma"),
        ("1", width, "ra"),
    ):
        place = across, height + 1.6 * unit
        ImageDraw.Draw(page).text(place, label, "black", anchor=anchor, font_size=unit)
    return np.asarray(page)


_BELOW = 3  # the exit status; 1 is an error and 2 a wrong argument
_GREYS = {"black": 0.0, "white": 1.0}


def view_for(device: str, luma: bool, crop: int, volume: bool, background: str | None) -> View:
    view = View(choose_device(device), studio_luma if luma else None, crop, volume)
    return view._replace(backgrounds=(_GREYS[background],)) if background else view


class Comparison(NamedTuple):
    names: list[str]
    view: View
    downsample: bool
    data_range: float | None
    heat_map: HeatMap | None
    suffix: str  # of the distorted files' names

    def run(self, reference: Path, distorted: Path, form: str, least: float | None) -> None:
        """Score each pair of files, and print the rows in that form."""
        self._check(reference, distorted, least)
        # One reference is read once. Of many, none is kept while the next is read.
        reading = lru_cache(0 if reference.is_dir() else 1)(paths.opened)
        low: list[text.Row] = []

        def work(pair: tuple[Path, Path], _: object) -> text.Row:
            y = reading(pair[0], self.data_range, volume=self.view.volume)
            x = paths.opened(pair[1], self.data_range, volume=self.view.volume)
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

        run_jobs("comparing", _pairs(reference, distorted, self.suffix), work, show)
        if low:
            raise typer.Exit(_BELOW)

    def _check(self, reference: Path, distorted: Path, least: float | None) -> None:
        """Refuse options that cannot work, before any file is read."""
        check_numbers(data_range=self.data_range)
        paths.check_exists(reference, distorted)
        if reference.is_dir() and not distorted.is_dir():
            raise ValueError(f"{distorted} must be a folder, since {reference} is one")
        if self.suffix and not reference.is_dir():
            raise ValueError(f"--suffix pairs two folders, and {reference} is a file")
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
        x, y, notes = aligned(x, y, x_path, y_path, multiple=self.view.crop)
        if len(self.view.backgrounds) > 1 and x.is_transparent() != y.is_transparent():
            notes.append(
                f"only {'it' if x.is_transparent() else y_path} is transparent, and is scored over "
                "both black and white: to choose one, pass --background"
            )
        for note in notes:
            text.note(x_path, note)
        try:
            pairs = pairs_of(x, y, self.view)
            scores = {name: named.score(name, pairs, self.downsample) for name in self.names}
        except ValueError as error:
            raise FileError(x_path, str(error)) from None
        if min(pairs[0].size) < named.WINDOW and any("ssim" in name for name in self.names):
            text.note(x_path, f"is only {size_of(pairs[0].size)}, so the window is cut to fit")
        if self.heat_map:
            maps = [named.local_ssim(pair, self.downsample).numpy() for pair in pairs]
            self.heat_map.write(np.concatenate(maps) if self.view.volume else np.stack(maps))
        return scores


def _pairs(
    reference: Path, distorted: Path, suffix: str
) -> Sequence[tuple[Path, Path] | FileError]:
    if reference.is_dir():
        listings = paths.listed(reference, distorted), paths.listed(distorted, reference)
        return _paired_by_suffix(*listings, suffix) if suffix else pair_folders(*listings)
    if not distorted.is_dir():
        return [(reference, distorted)]
    listing = paths.listed(distorted)
    return [*((reference, path) for path in listing.images), *listing.unreadable]


def _paired_by_suffix(
    first: Listing, second: Listing, suffix: str
) -> Sequence[tuple[Path, Path] | FileError]:
    """The second folder may hold other models' results too, or be the first."""
    example = Path("name" + Path(suffix).name)
    if suffix_of(example).lower() in readable_suffixes():
        suffix = suffix.removesuffix(suffix_of(example))
    chosen = with_suffix(second, suffix)
    if not chosen:
        raise FileError(second.folder, f"has no image whose name ends in --suffix {suffix!r}")
    if first.folder.samefile(second.folder):
        first = first._replace(images=sorted(set(first.images) - set(with_suffix(first, suffix))))
    else:
        others = sorted(set(second.images) - set(chosen))
        paths.note_skipped(second.folder, others, "lack the suffix")
    return pair_folders(first, second._replace(images=chosen), suffix)
