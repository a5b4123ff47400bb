"""Decode a video, one frame at a time, into the planes that it stores."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import containers, decoding
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import start_of

with needs_extra("video"):
    import av
    from av.video.reformatter import ColorRange, VideoReformatter

_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)(\d\d?le)?")
_UNSPECIFIED = 2  # of H.273's codes for the matrix from RGB to YUV
_BT_601 = (5, 6)  # the same matrix
_HDR_CURVES = {16: "PQ", 18: "HLG"}
_BICUBIC = 0x4  # swscale's flags: ffmpeg's default, and that with rounding and all of the chroma
_ACCURATE = _BICUBIC | 0x40000 | 0x2000
# From the signs of a display matrix (a, b; c, d) to EXIF's number for that turn or mirroring.
_ORIENTATIONS = {
    (1, 0, 0, 1): 1,
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


class Format(NamedTuple):
    """Frames of the same format can be compared plane by plane."""

    planes: str  # "YUV", "RGB" or "Y"
    bits: int
    chroma: tuple[int, int]  # how many pixels down and across share a sample, once upright
    is_full_range: bool
    matrix: int

    def __str__(self) -> str:
        if self.planes == "RGB":
            return f"{self.bits}-bit RGB"
        span = "full" if self.is_full_range else "limited"
        if self.planes == "Y":
            return f"{self.bits}-bit grey in {span} range"
        matrix = {1: ", BT.709", 5: ", BT.601", 9: ", BT.2020"}.get(self.matrix, "")
        down, across = self.chroma
        return f"{self.bits}-bit YUV with chroma at {across}×{down} in {span} range{matrix}"


class Frame(NamedTuple):
    stored: av.VideoFrame
    orientation: int
    converter: VideoReformatter  # its video's, which keeps its tables from frame to frame

    @property
    def size(self) -> tuple[int, ...]:
        """As that of a picture."""
        sides = self.stored.height, self.stored.width
        return 1, *self._turned(*sides)

    @property
    def curve(self) -> str:
        return _HDR_CURVES.get(self.stored.color_trc, "SDR")

    @property
    def has_alpha(self) -> bool:
        return any(each.is_alpha for each in self.stored.format.components)

    def format(self) -> Format:
        stored = self.stored
        kind = stored.format
        bits = max(8, *[each.bits for each in kind.components])
        if kind.is_rgb or kind.has_palette:
            return Format("RGB", bits, (1, 1), True, _UNSPECIFIED)
        if len(kind.components) < 3:
            return Format("Y", bits, (1, 1), stored.color_range != ColorRange.MPEG, _UNSPECIFIED)
        chroma = self._turned(4 // kind.chroma_height(4), 4 // kind.chroma_width(4))
        is_full_range = stored.color_range == ColorRange.JPEG or kind.name.startswith("yuvj")
        matrix = _BT_601[0] if stored.colorspace in _BT_601 else stored.colorspace
        return Format("YUV", bits, chroma, is_full_range, matrix)

    def planes(self) -> list[np.ndarray]:
        """`(H, W)` and upright, in the order of the format's letters. Most are not copied."""
        own = self.format()
        frame = self.stored if _PLANAR.fullmatch(self.stored.format.name) else self._planar(own)
        dtype = np.uint8 if own.bits == 8 else np.uint16
        planes = [frame.planes[each.plane] for each in frame.format.components[: len(own.planes)]]
        arrays = []
        for plane in planes:
            padded_rows = np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1, 1)
            pixels = padded_rows[:, : plane.width]
            if self.orientation != 1:
                pixels = decoding.upright(pixels, self.orientation).copy()
            arrays.append(pixels[..., 0])
        return arrays

    def in_rgb(self, is_deep: bool) -> "Frame":
        """As exactly as it can be done, for a frame that meets another format."""
        return self._replace(stored=self._converted("gbrp16le" if is_deep else "gbrp", _ACCURATE))

    def like(self, other: "Frame") -> "Frame":
        """In the other's format, as ffmpeg brings its filter's second input to the first's."""
        return self._replace(stored=self._planar(other.format()))

    def picture(self) -> Picture:
        """The pixels that ffmpeg would write to a PNG."""
        name, white = ("rgb24", 255) if self.format().bits == 8 else ("rgb48le", 65535)
        pixels = self._converted(name, _BICUBIC).to_ndarray()
        return decoding.picture_of(pixels, False, self.orientation, peak=white)

    def _planar(self, wanted: Format) -> av.VideoFrame:
        down, across = self._turned(*wanted.chroma)
        sampling = {(1, 1): 444, (1, 2): 422, (2, 2): 420, (2, 1): 440, (1, 4): 411, (4, 4): 410}
        name = {"RGB": "gbrp", "Y": "gray", "YUV": f"yuv{sampling[down, across]}p"}[wanted.planes]
        depth = "" if wanted.bits == 8 else f"{wanted.bits}le"
        return self._converted(name + depth, _BICUBIC, wanted.is_full_range)

    def _converted(self, name: str, flags: int, is_full_range: bool = True) -> av.VideoFrame:
        span = ColorRange.JPEG if is_full_range else ColorRange.MPEG
        return self.converter.reformat(
            self.stored, format=name, interpolation=flags, dst_color_range=span
        )

    def _turned(self, down: int, across: int) -> tuple[int, int]:
        return (across, down) if self.orientation > 4 else (down, across)


def share_matrix(x: Frame, y: Frame) -> None:
    """An encoder often drops or adds that tag, and leaves the values as they are."""
    for own, other in ((x, y), (y, x)):
        if own.stored.colorspace == _UNSPECIFIED and other.format().planes == "YUV":
            own.stored.colorspace = other.stored.colorspace


class Video:
    """The main video stream of a local file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        held = path.stat().st_size
        if held < (promised := containers.promised_size(path, start_of(path))):
            raise FileError(path, _damaged(f"it has {held:,} bytes of at least {promised:,}"))
        only_this_file = {"protocol_whitelist": "file", "format_whitelist": containers.DEMUXERS}
        with self._reporting():
            self._file = av.open(
                f"file:{path.absolute()}",
                container_options=only_this_file,
                metadata_errors="ignore",
            )
        stream = self._file.streams.best("video")
        if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
            self.close()
            raise FileError(path, "holds no video that PyAV can decode")
        stream.thread_type = "AUTO"
        # Damage is told by `is_corrupt`. PyAV drops a decoder's errors among the last frames.
        stream.codec_context.options = {"max_pixels": str(decoding.MOST_PIXELS)}
        self._stream = stream
        self.rate = float(stream.guessed_rate or stream.average_rate or 0)
        seconds = (self._file.duration or 0) / av.time_base
        self.expected_frames = stream.frames or round(seconds * self.rate)

    def close(self) -> None:
        self._file.close()

    def frames(self) -> Iterator[Frame]:
        converter = VideoReformatter()
        orientation = 1
        with self._reporting():
            for number, stored in enumerate(self._decoded()):
                if stored.is_corrupt:
                    raise FileError(self.path, _damaged(f"frame {number} is not whole"))
                orientation = self._orientation_of(stored) or orientation
                yield Frame(stored, orientation, converter)

    def _decoded(self) -> Iterator[av.VideoFrame]:
        end = 0
        for packet in self._file.demux(self._stream):
            if packet.is_corrupt:
                raise FileError(self.path, _damaged("a packet is not whole"))
            end = max(end, (packet.pos or 0) + packet.size)
            yield from self._stream.decode(packet)
        held = self.path.stat().st_size
        if self._file.format.name == "yuv4mpegpipe" and end < held:
            raise FileError(
                self.path, _damaged(f"its whole frames end at byte {end:,} of {held:,}")
            )

    def _orientation_of(self, stored: av.VideoFrame) -> int | None:
        tag = stored.side_data.get("DISPLAYMATRIX")
        if tag is None:
            return None
        signs = tuple(np.sign(np.frombuffer(tag, np.int32)[[0, 1, 3, 4]]).tolist())
        if signs not in _ORIENTATIONS:
            raise FileError(self.path, f"is turned by {stored.rotation}°, which is no right angle")
        return _ORIENTATIONS[signs]

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            raise FileError(self.path, _damaged(str(error.strerror))) from None


def _damaged(how: str) -> str:
    return f"is truncated or damaged ({how})"
