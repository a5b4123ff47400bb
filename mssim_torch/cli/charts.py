"""What the command draws: heat maps of SSIM, and charts."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from mssim_torch._atomic_write import write_atomically
from mssim_torch._file_metrics.timeline import Timeline
from mssim_torch.cli import paths, text
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.write import write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_DATA_GREY = 160
_MOST_LABELS = 10  # as many as there are colours
_MOST_DOTS = 100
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
        levels = [np.nan_to_num(256 * row).clip(0, 255).astype(np.uint8) for row in values]
        pixels = table[np.stack(levels)]
        pixels[np.isnan(values)] = _NO_DATA_GREY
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


class Chart(NamedTuple):
    path: Path
    overwrite: bool

    def check(self) -> None:
        paths.check_free(self.path, self.overwrite)
        if self.path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise FileError(self.path, "needs one of the extensions .png, .pdf, .svg")

    def write(self, figure: "Figure") -> None:
        file = io.BytesIO()
        with text.warnings_as_notes(self.path):  # such as of letters that the font lacks
            figure.savefig(file, format=self.path.suffix[1:].lower())
        write_atomically(self.path, file.getvalue(), self.overwrite)


def against_time(timelines: Mapping[Path, Timeline], metrics: list[str]) -> "Figure":
    """A panel for each metric, and in it a line for each distorted file."""
    from matplotlib.figure import Figure

    figure = Figure((9, 1.5 + 2.5 * len(metrics)), layout="constrained")
    panels = figure.subplots(len(metrics), sharex=True, squeeze=False)[:, 0]
    are_timed = all(each.times for each in timelines.values())
    for panel, metric in zip(panels, metrics, strict=True):
        for each in timelines.values():
            dot = "." if len(each) <= _MOST_DOTS else ""
            panel.plot(
                each.times if are_timed else range(len(each)), each.columns[metric], f"{dot}-"
            )
        panel.set_ylabel(metric)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel("seconds" if are_timed else "frame")
    if len(timelines) <= _MOST_LABELS:
        # Each name is set afterwards, since a legend drops one that begins with an underscore.
        blanks = [" "] * len(timelines)
        legend = figure.legend(panels[0].lines, blanks, loc="outside upper left", frameon=False)
        for label, path in zip(legend.get_texts(), timelines, strict=True):
            label.set(text=text.printable(path), parse_math=False)
    return figure
