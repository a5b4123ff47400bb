"""Take a video in step with another, or with pictures, and bring each two frames to one format."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch._file_metrics.pairs import Pair, View, aligned, check_sizes, pairs_of
from mssim_torch._file_metrics.timeline import Moment
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import is_video, read
from mssim_torch.io.video import Frame, Video, share_matrix

_USUAL_RATE = 25  # FFmpeg's, for a stream that tells none
_SAME_RATE = 5e-4  # 29.97 and 30 are twice as far apart


class Clip(NamedTuple):
    """A video, a folder of its frames, or an animation."""

    path: Path
    frames: Iterator[Frame | Picture]
    expected_frames: int
    rate: float = 0.0  # frames a second, if it tells


@contextlib.contextmanager
def open_clip(
    path: Path, files: list[Path], data_range: float | None, note: Callable[[str], None]
) -> Iterator[Clip]:
    """Unless `path` is a video, `files` hold its frames. Each is read when its turn comes."""

    def stills() -> Iterator[Picture]:
        for file in files:
            picture = read(file, data_range)
            for each in picture.notes:
                note(each)
            yield from picture.frames()

    if not is_video(path):
        yield Clip(path, stills(), len(files))
        return
    with contextlib.closing(Video(path)) as video:
        yield Clip(path, video.frames(), video.expected_frames, video.rate)


@contextlib.contextmanager
def sharing_the_cores() -> Iterator[None]:
    """Half are left to the decoders. Torch's threads spin while they wait, and would slow them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads // 2, 1))
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Clips(NamedTuple):
    x: Clip
    y: Clip  # the reference
    view: View
    as_ffmpeg: bool
    note: Callable[[str], None]  # about x

    def moments(self) -> Iterator[Moment]:
        """Frames are paired by their number, whatever their times."""
        x, y = self.x, self.y
        if x.rate and y.rate and abs(x.rate / y.rate - 1) > _SAME_RATE:
            self.note(
                f"has {x.rate:.5g} frames a second, but {y.path} has {y.rate:.5g}: "
                "they are paired by their number"
            )
        start = None
        count = 0
        for own, reference in zip_longest(x.frames, y.frames):
            if own is None or reference is None:
                longer = count + 1 + sum(1 for _ in (y if own is None else x).frames)
                lengths = (count, longer) if own is None else (longer, count)
                raise FileError(x.path, f"has {lengths[0]} frames, but {y.path} has {lengths[1]}")
            check_sizes(own.size, reference.size, x.path, y.path)
            clip, frame = (y, reference) if isinstance(reference, Frame) else (x, own)
            assert isinstance(frame, Frame)
            time = frame.stored.time  # a bare stream has none
            time = count / (clip.rate or _USUAL_RATE) if time is None else time
            start = time if start is None else start
            yield Moment(self._planes(own, reference), time - start)
            count += 1
        if not count:
            raise FileError(x.path, f"has no frames, and nor has {y.path}")

    def _planes(self, x: Frame | Picture, y: Frame | Picture) -> list[Pair]:
        for each, name in ((x, "its"), (y, f"{self.y.path}'s")):
            if isinstance(each, Frame) and each.has_alpha:
                self.note(f"{name} alpha is not scored")
        if isinstance(x, Frame) and isinstance(y, Frame):
            x, y = self._in_one_format(x, y)
            if not (self.view.brightness and x.format().planes == "RGB"):
                return _stored_planes(x, y, self.view)
        x, y = (each.picture() if isinstance(each, Frame) else each for each in (x, y))
        x, y, notes = aligned(x, y, self.x.path, self.y.path)
        for note in notes:
            self.note(note)
        return pairs_of(x, y, self.view)

    def _in_one_format(self, x: Frame, y: Frame) -> tuple[Frame, Frame]:
        if x.curve != y.curve:
            self.note(f"is {x.curve}, but {self.y.path} is {y.curve}: neither is converted")
        share_matrix(x, y)
        own, other = x.format(), y.format()
        if own == other:
            return x, y
        difference = f"is {own}, but {self.y.path} is {other}"
        if self.as_ffmpeg:
            self.note(f"{difference}, and is converted to that")
            return x, y.like(x)
        self.note(f"{difference}: both are scored in RGB")
        is_deep = max(own.bits, other.bits) > 8
        return x.in_rgb(is_deep), y.in_rgb(is_deep)


def _stored_planes(x: Frame, y: Frame, view: View) -> list[Pair]:
    """The kernels read the decoder's own memory."""
    view.check_crop(x.size)
    form = x.format()

    def pair(name: str, *planes: np.ndarray) -> Pair:
        down, across = (view.crop // step for step in (form.chroma if name in "UV" else (1, 1)))
        height, width = planes[0].shape
        part = np.s_[None, None, down : height - down, across : width - across]
        own, reference = (torch.from_numpy(each[part]).to(view.device) for each in planes)

        def rows(top: int, bottom: int) -> tuple[Tensor, Tensor]:
            return own[:, :, top:bottom], reference[:, :, top:bottom]

        return Pair(rows, tuple(own.shape[2:]), (name,), white=2**form.bits - 1)

    return list(map(pair, "Y" if view.brightness else form.planes, x.planes(), y.planes()))
