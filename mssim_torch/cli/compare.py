"""`mssim compare`."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer

from mssim_torch._file_metrics import named, windows
from mssim_torch._file_metrics.pairs import Pair, View, aligned, pairs_of, size_of
from mssim_torch._file_metrics.timeline import Moment, Timeline
from mssim_torch._file_metrics.windows import Method
from mssim_torch.cli import paths, text
from mssim_torch.cli.charts import HeatMap
from mssim_torch.cli.jobs import Advance, run_jobs
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.cli.pairing import frames_in, pairs_in
from mssim_torch.cli.report import Report, Scored
from mssim_torch.functional.colour import studio_luma
from mssim_torch.io.decoding import RefusedError, importing
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import is_video
from mssim_torch.runtime.devices import choose_device

_BELOW = 3  # the exit status; 1 is an error and 2 a wrong argument
_GREYS = {"black": 0.0, "white": 1.0}


def view_for(device: str, luma: bool, crop: int, volume: bool, background: str | None) -> View:
    view = View(choose_device(device), studio_luma if luma else None, crop, volume)
    return view._replace(backgrounds=(_GREYS[background],)) if background else view


class Comparison(NamedTuple):
    names: list[str]
    view: View
    method: Method
    data_range: float | None
    heat_map: HeatMap | None
    suffix: str  # of the distorted files' names

    def run(self, reference: Path, distorted: Path, report: Report) -> None:
        """Score each pair of files, and print the rows."""
        self._check(reference, distorted, report)
        pairs = pairs_in(reference, distorted, self.suffix)
        if self.heat_map and list(pairs) != [(reference, distorted)]:
            raise ValueError("--map needs two files, got a folder")
        opened = partial(paths.opened, data_range=self.data_range, volume=self.view.volume)
        # One reference is read once. Of many, none is kept while the next is read.
        opened_reference = lru_cache(0 if reference.is_dir() else 1)(opened)
        is_too_low = False

        def work(pair: tuple[Path, Path], advance: Advance) -> Scored:
            y_path, x_path = pair
            has_video = is_video(x_path) or is_video(y_path)
            try:
                if has_video:
                    timeline = self._of_clips(x_path, y_path, advance)
                else:
                    y = opened_reference(y_path)
                    timeline = self._of_pictures(opened(x_path), y, x_path, y_path, advance)
            except FileError:
                raise
            except ValueError as error:
                raise FileError(x_path, str(error)) from None
            return Scored(y_path, x_path, timeline, has_video)

        def show(results: list[Scored]) -> None:
            nonlocal is_too_low
            is_too_low = report.show(self.names, results)

        run_jobs("comparing", pairs, work, show)
        if is_too_low:
            raise typer.Exit(_BELOW)

    def _check(self, reference: Path, distorted: Path, report: Report) -> None:
        """Refuse options that cannot work, before any file is read."""
        check_numbers(data_range=self.data_range)
        paths.check_exists(reference, distorted)
        downsample, convention = self.method
        if report.least is not None and math.isnan(report.least):
            raise ValueError("--fail-below must be a number, got nan")
        if report.least is not None and self.names[0] == "weber":
            raise ValueError("--fail-below needs a first metric that rises with quality, got weber")
        if self.view.volume and (downsample or set(self.names) - {"ssim", "psnr", "weber"}):
            raise ValueError("--volume takes ssim, psnr and weber, without --downsample")
        if convention and "ssim" not in self.names:
            raise ValueError(f"--as {convention} changes the metric ssim alone: add --metric ssim")
        if convention and downsample:
            raise ValueError("pass --as or --downsample, not both")
        if convention == "ffmpeg" and self.view.volume:
            raise ValueError("pass --as ffmpeg or --volume, not both")
        if self.heat_map:
            paths.check_free(self.heat_map.path, self.heat_map.overwrite)
        if report.chart:
            report.chart.check()
        if self.heat_map and report.chart and self.heat_map.path == report.chart.path:
            raise ValueError(f"--map and --plot need two files, got {report.chart.path} for both")

    def _of_pictures(
        self, x: Picture, y: Picture, x_path: Path, y_path: Path, advance: Advance
    ) -> Timeline:
        x, y, notes = aligned(x, y, x_path, y_path, multiple=self.view.crop)
        if len(self.view.backgrounds) > 1 and x.is_transparent() != y.is_transparent():
            notes.append(
                f"only {'it' if x.is_transparent() else y_path} is transparent, and is scored over "
                "both black and white: to choose one, pass --background"
            )
        for note in notes:
            text.note(x_path, note)
        pairs = pairs_of(x, y, self.view)
        is_timed = len(y.durations) == len(pairs) and any(y.durations)
        starts = [each / 1000 for each in accumulate(y.durations, initial=0)]
        moments = (Moment([pair], starts[n] if is_timed else None) for n, pair in enumerate(pairs))
        timeline, _ = self._scored(moments, len(pairs), x_path, advance)
        if self.heat_map:
            maps = [windows.local_ssim(pair, self.method).numpy() for pair in pairs]
            self.heat_map.write(np.concatenate(maps) if self.view.volume else np.stack(maps))
        return timeline

    def _of_clips(self, x_path: Path, y_path: Path, advance: Advance) -> Timeline:
        if self.view.volume:
            raise ValueError("--volume is for stacks, and a video is scored frame by frame")
        try:
            with importing("video"):
                from mssim_torch._file_metrics.clips import (
                    Clip,
                    Clips,
                    open_clip,
                    sharing_the_cores,
                )
        except RefusedError as error:
            raise FileError(x_path if is_video(x_path) else y_path, str(error)) from None
        note_once = cache(text.note)

        def opened(path: Path) -> AbstractContextManager[Clip]:
            files = frames_in(path) if path.is_dir() else [path]
            return open_clip(path, files, self.data_range, partial(note_once, path))

        with opened(y_path) as y, opened(x_path) as x, sharing_the_cores():
            as_ffmpeg = self.method.convention == "ffmpeg"
            moments = Clips(x, y, self.view, as_ffmpeg, partial(note_once, x_path)).moments()
            count = max(x.expected_frames, y.expected_frames)
            timeline, worst = self._scored(moments, count, x_path, advance)
        if self.heat_map:
            self.heat_map.write(windows.local_ssim(worst, self.method).numpy()[None])
        return timeline

    def _scored(
        self, moments: Iterable[Moment], expected: int, path: Path, advance: Advance
    ) -> tuple[Timeline, Pair]:
        """With the first plane of the worst frame."""
        timeline = Timeline(self.names[0], self.view.crop)
        for number, (planes, time) in enumerate(moments):
            scores: dict[str, float] = {}
            for name in self.names:
                scores |= named.frame_scores(name, planes, self.method)
            timeline.add(scores, time)
            if timeline.worst_frame == number:
                worst = planes[0]
            advance(number + 1, max(expected, number + 1))
        is_wangs = not self.method.convention and any("ssim" in name for name in self.names)
        if is_wangs and min(worst.size) < windows.WINDOW:
            text.note(path, f"is only {size_of(worst.size)}, so the window is cut to fit")
        return timeline, worst
