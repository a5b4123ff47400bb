"""Take a file or a folder through a restorer, frame by frame."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, aligned, pairs_of
from mssim_torch.cli import paths, text
from mssim_torch.cli.jobs import Advance, run_jobs
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.io.decoding import RefusedError, check_extent, volumes_in
from mssim_torch.io.folders import namesake
from mssim_torch.io.names import folded, stem_of, suffix_of
from mssim_torch.io.picture import FileError, Picture, planes_of
from mssim_torch.io.write import WRITABLE_SUFFIXES, check_format, enlarged, obstacle, write
from mssim_torch.restore.holes import fill_holes
from mssim_torch.restore.images import Progress, part_of
from mssim_torch.runtime.devices import choose_device

# From a picture's frames to what a restorer sees, and back.
#
# Transparent pixels often hold black, or whatever was erased. A restorer would draw that into the
# visible pixels beside them. So it is shown the visible colour, carried on under the transparency.

_SAMPLED_PIXELS = 2**23  # of a stack, whose frames share one model of their noise
_FAINTEST = 1 / 64  # of the greatest opacity. Below it, programs leave the colour to chance.


class Frame(NamedTuple):
    """What a restorer is given."""

    number: int  # in its stack
    image: Tensor  # (C, H, W), or (1, C, D, H, W) for a volume. White is 1.
    visible: Tensor | None  # (1, H, W), or None if all is

    @classmethod
    def of(cls, still: Picture, number: int, device: torch.device) -> "Frame":
        image = still.tensor(device)
        if still.alpha is None:
            return cls(number, image, None)
        opacity = _opacity(still).to(device)
        visible = _is_visible(opacity)
        if still.premultiplied:
            image = image / opacity
        return cls(number, fill_holes(image[None], visible[None])[0], visible)

    def stored(self, result: Tensor, still: Picture) -> Picture:
        """The restorer's result as a picture like `still`, which this frame was made of."""
        if result.shape != self.image.shape:
            return _enlarged(result, still)
        # What is to stay is copied, since float32 could not hold every file's values.
        stays = result == self.image
        if self.visible is not None:
            stays |= ~self.visible
        if still.alpha is not None and still.premultiplied:
            result = result * _opacity(still).to(result.device)
        new = still.with_tensor(result)
        stays_in_file = stays.permute(1, 2, 0).cpu().numpy()
        return replace(new, colour=np.where(stays_in_file, still.colour, new.colour))


def noise_sample(picture: Picture) -> Tensor:
    """`(frames, C, H, W)`, flat where it is hidden, since the noise estimate leaves that out."""
    step = -(-picture.colour[..., 0].size // _SAMPLED_PIXELS)
    stills = picture.frames()[min(step, picture.size[0]) // 2 :: step]
    images = torch.stack([still.tensor() for still in stills])
    if picture.alpha is None:
        return images
    opacity = torch.stack([_opacity(still) for still in stills])
    visible = _is_visible(opacity)
    images = (images / opacity if picture.premultiplied else images).where(visible, 0)
    mean = images.sum((0, 2, 3), keepdim=True) / visible.sum().clamp_min(1)
    return images.where(visible, mean)


def _opacity(still: Picture) -> Tensor:
    assert still.alpha is not None
    return planes_of(still.alpha, still.opaque()).clamp_(0, 1)


def _is_visible(opacity: Tensor) -> Tensor:
    return opacity > _FAINTEST * opacity.max()


def _enlarged(result: Tensor, still: Picture) -> Picture:
    if still.alpha is None or not still.premultiplied:
        return still.with_tensor(result)

    def resized(planes: Tensor) -> Tensor:
        return F.interpolate(planes[None], result.shape[1:], mode="bilinear")[0]

    opacity = _opacity(still)
    visible = _is_visible(opacity)
    # Premultiplied colour is never hidden: where nothing is covered, it is a glow.
    glow = still.tensor() * ~visible
    return still.with_tensor(result.cpu() * resized(opacity * visible) + resized(glow))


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
    holes: bool = False  # whether a file may hold NaN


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

        def work(job: Job, advance: Advance) -> text.Row:
            return self._process_one(job, treatment, device, reference_of, advance)

        def show(rows: list[text.Row]) -> None:
            text.print_rows(rows, list(rows[0] if rows else []), "table")

        run_jobs(treatment.title, jobs, work, show, self._is_done)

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
        picture = paths.opened(source, self.data_range, treatment.holes, treatment.volume)
        if spare and obstacle(suffix_of(target), picture, scale):
            text.note(source, f"is written as TIFF, since {suffix_of(target)} could not keep it")
            target = spare
            paths.check_free(target, self.overwrite)
        check_format(target, picture, scale)
        clean = None
        if reference_of:
            path = reference_of(source)
            clean = paths.opened(path, self.data_range, volume=treatment.volume)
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
        frames = [Frame.of(stills[number], number, device) for number in group]
        progress = part_of(advance, done, len(groups))
        if treatment.volume:
            volume = torch.stack([frame.image for frame in frames], 1)
            results = restore(Frame(done, volume[None], None), progress)[0].unbind(1)
        else:
            results = (restore(frames[0], progress),)
        for frame, result in zip(frames, results, strict=True):
            stills[frame.number] = frame.stored(result, stills[frame.number])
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
    """Holes in the input are scored as black."""
    before = replace(before, colour=np.nan_to_num(before.colour, nan=0, posinf=0, neginf=0))
    stages = {"before": before} if before.size == after.size else {}
    return {
        f"{metric} {when}": named.score(metric, pairs_of(picture, clean, view))
        for metric in ("ssim", "psnr")
        for when, picture in {**stages, "after": after}.items()
    }
