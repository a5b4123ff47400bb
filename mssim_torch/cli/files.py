"""Take a file or a folder through a restorer, frame by frame."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, aligned, pairs_of
from mssim_torch.cli import paths, text
from mssim_torch.cli.frames import Frame, with_apparent_range
from mssim_torch.cli.jobs import Advance, run_jobs
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.io.decoding import RefusedError, check_extent, volumes_in
from mssim_torch.io.folders import namesake
from mssim_torch.io.names import folded, stem_of, suffix_of
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.write import WRITABLE_SUFFIXES, check_format, enlarged, obstacle, write
from mssim_torch.restore.images import Progress, part_of
from mssim_torch.runtime.devices import choose_device

Restorer = Callable[[Frame, Progress], Tensor]


class Job(NamedTuple):
    source: Path
    target: Path
    spare: Path | None = None  # the TIFF that is written if the target's format will not do
    twins: tuple[Path, ...] = ()  # earlier jobs' files whose names differ only in case or accents


class Treatment(NamedTuple):
    """What a command does to each file."""

    title: str
    restorer_for: Callable[[Path, Picture], Restorer]
    scale: int = 1
    volume: bool = False  # whether a stack is restored whole
    # What a mask marks, as (frames, H, W). With this function, a file may also hold NaN.
    damage_in: Callable[[Path, Picture], Tensor | None] | None = None


@dataclass(frozen=True)
class Files:
    input: Path
    output: Path
    reference: Path | None
    data_range: float | None
    device: str
    overwrite: bool
    skip_existing: bool
    format: str | None

    def __post_init__(self) -> None:
        check_numbers(data_range=self.data_range)
        paths.check_exists(self.input, self.reference)
        if self.overwrite and self.skip_existing:
            raise ValueError("pass --overwrite or --skip-existing, not both")
        if self.format is not None and self._suffix() not in WRITABLE_SUFFIXES:
            choices = ", ".join(suffix[1:] for suffix in WRITABLE_SUFFIXES)
            raise ValueError(f"--format must be one of {choices}, got {self.format!r}")
        if self.format and not (self.input.is_dir() or self.output.is_dir()):
            raise ValueError(f"--format is for folders; the extension of {self.output} is its own")
        for path in (self.output, self.reference) if self.input.is_dir() else ():
            if path and path.exists() and not path.is_dir():
                raise FileError(path, f"must be a folder, since {self.input} is one")

    def process(self, treatment: Treatment) -> None:
        """Restore every file, write the results, and print a row for each."""
        jobs = self._jobs()
        device = choose_device(self.device)
        reference_of = self.partners(self.reference) if self.reference else None

        def work(job: Job, advance: Advance) -> text.Row | None:
            if self._is_done(job):
                return None
            return self._process_one(job, treatment, device, reference_of, advance)

        def show(rows: list[text.Row]) -> None:
            text.print_rows(rows, list(rows[0] if rows else []), "table")

        run_jobs(treatment.title, jobs, work, show)

    def opened(self, path: Path, **how: bool) -> Picture:
        """Restoring needs no range."""
        return with_apparent_range(paths.opened(path, self.data_range, any_range=True, **how))

    def partners(self, place: Path) -> Callable[[Path], Path]:
        """From an input to its namesake in `place`, or if that is a file, to that."""
        if not place.is_dir():
            return lambda _: place
        find = namesake(paths.listed(place))
        return lambda source: find(self._name(source), source)

    def _process_one(
        self,
        job: Job,
        treatment: Treatment,
        device: torch.device,
        reference_of: Callable[[Path], Path] | None,
        advance: Advance,
    ) -> text.Row:
        """Read, restore and write one file. Whatever can be checked is checked first."""
        source, target, spare, _ = job
        scale = treatment.scale
        paths.check_free(target, self.overwrite)
        has_holes = treatment.damage_in is not None
        picture = self.opened(source, holes=has_holes, volume=treatment.volume)
        if spare and obstacle(suffix_of(target), picture, scale):
            text.note(source, f"is written as TIFF, since {suffix_of(target)} could not keep it")
            target = spare
            paths.check_free(target, self.overwrite)
        check_format(target, picture, scale)
        clean = None
        if reference_of:
            path = reference_of(source)
            clean = self.opened(path, volume=treatment.volume)
            before, _, notes = aligned(picture, clean, source, path, scale, multiple=scale)
            for note in notes:
                text.note(source, note)
        try:
            with text.warnings_as_notes(source):
                result = _restored(treatment, source, picture, device, advance)
        except ValueError as error:
            raise FileError(source, str(error)) from None
        scores = {}
        if clean:
            after, clean, _ = aligned(result, clean, source, path, multiple=scale)
            if has_holes:  # they are scored as black
                black = np.nan_to_num(before.colour, nan=0, posinf=0, neginf=0)
                before = replace(before, colour=black)
            scores = _scores(before, after, clean, View(device))
        if lost := write(target, result, self.overwrite):
            text.note(target, f"lacks what its source has: {', '.join(lost)}")
        return {"input": str(source), "output": str(target), **scores}

    def _is_done(self, job: Job) -> bool:
        _check_twins(job)
        done = [path for path in (job.target, job.spare) if path and os.path.isfile(path)]
        if is_done := self.skip_existing and bool(done):
            text.note(done[0], "exists, and is skipped")
        return is_done

    def _suffix(self) -> str | None:
        return self.format and "." + self.format.lower().lstrip(".")

    def _name(self, source: Path) -> Path:
        return source.relative_to(self.input) if self.input.is_dir() else Path(source.name)

    def _job(self, source: Path) -> Job:
        """Into a folder. TIFF stands in for a format that is only read, since it holds anything."""
        stem = stem_of(self.output / self._name(source))
        own = suffix_of(source) if suffix_of(source).lower() in WRITABLE_SUFFIXES else ".tif"
        spare = None if self.format else Path(stem + ".tif")
        return Job(source, Path(stem + (self._suffix() or own)), spare)

    def _jobs(self) -> list[Job | FileError]:
        if not self.input.is_dir():
            return [self._job(self.input) if self.output.is_dir() else Job(self.input, self.output)]
        listing = paths.listed(self.input, self.output)
        jobs = [self._job(source) for source in listing.images]
        targets = Counter(folded(job.target) for job in jobs)
        spares = Counter(folded(job.spare) for job in jobs if job.spare)
        earlier = defaultdict[str, list[Path]](list)

        def checked(job: Job) -> Job | FileError:
            source, target, spare, _ = job
            if targets[folded(target)] > 1 and suffix_of(source) != suffix_of(target):
                problem = f"would be written to {target}, as another file would: rename one"
                return FileError(source, problem)
            job = job._replace(twins=tuple(earlier[folded(target)]))
            earlier[folded(target)].append(target)
            return job._replace(spare=None) if spare and spares[folded(spare)] > 1 else job

        return [*map(checked, jobs), *listing.unreadable]


def _check_twins(job: Job) -> None:
    """Where two names are one file, a result must neither replace another nor pass for it."""
    for twin in job.twins:
        if job.target.exists() and twin.exists() and job.target.samefile(twin):
            problem = f"would be written to {job.target}, which is also {twin} here: rename one"
            raise FileError(job.source, problem)


def _restored(
    treatment: Treatment, path: Path, picture: Picture, device: torch.device, advance: Advance
) -> Picture:
    """The picture with each frame restored, and perhaps enlarged."""
    _check_size(treatment, picture)
    damage = treatment.damage_in(path, picture) if treatment.damage_in else None
    restorer = treatment.restorer_for(path, picture)

    def restore(frame: Frame, progress: Progress) -> Tensor:
        result = restorer(frame, progress)
        if not result.isfinite().all():
            raise ValueError("these settings give a result that is not finite")
        return result

    stills = picture.frames()
    numbers = range(len(stills))
    parts = volumes_in(picture) if treatment.volume else [slice(n, n + 1) for n in numbers]
    groups = [numbers[part] for part in parts]
    for done, group in enumerate(groups):
        frames = [Frame.of(stills[n], device, None if damage is None else damage[n]) for n in group]
        progress = part_of(advance, done, len(groups))
        if treatment.volume:
            volume = torch.stack([frame.image for frame in frames], 1)
            results = restore(Frame(volume[None]), progress)[0].unbind(1)
        else:
            results = (restore(frames[0], progress),)
        for number, frame, result in zip(group, frames, results, strict=True):
            stills[number] = frame.stored(result, stills[number])
    restored = picture.with_frames(stills)
    return enlarged(restored, treatment.scale) if treatment.scale > 1 else restored


def _check_size(treatment: Treatment, picture: Picture) -> None:
    count, height, width = picture.size
    scale = treatment.scale
    if treatment.volume and count == 1:
        raise ValueError("has one frame, and --volume needs a stack")
    try:
        check_extent(scale * height, scale * width, count * picture.colour.shape[-1])
    except RefusedError as error:
        raise ValueError(f"enlarged, it {error}") from None


def _scores(before: Picture, after: Picture, clean: Picture, view: View) -> text.Row:
    stages = {"before": before} if before.size == after.size else {}
    return {
        f"{metric} {when}": named.score(metric, pairs_of(picture, clean, view))
        for metric in ("ssim", "psnr")
        for when, picture in {**stages, "after": after}.items()
    }
