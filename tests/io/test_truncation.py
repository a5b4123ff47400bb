"""A file that is cut anywhere is refused, unless all its frames are still there."""

import io

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from mssim_torch.io.picture import FileError
from mssim_torch.io.read import read
from mssim_torch.io.video import Video
from tests.videos import FRAMES, encode

STACK = np.stack([data.camera()[100 + 9 * n : 124 + 9 * n, 200:232] for n in range(8)])


def by_tifffile(**options):
    file = io.BytesIO()
    tifffile.imwrite(file, STACK, **options)
    return file.getvalue()


def by_pillow(form, **options):
    file = io.BytesIO()
    first, *rest = map(Image.fromarray, STACK)
    first.save(file, form, save_all=True, append_images=rest, **options)
    return file.getvalue()


STACKS = {
    "ome": lambda: by_tifffile(ome=True, metadata={"axes": "ZYX"}),
    "ome, compressed": lambda: by_tifffile(ome=True, compression="zlib", metadata={"axes": "ZYX"}),
    "imagej": lambda: by_tifffile(imagej=True, metadata={"axes": "ZYX"}),
    "shaped": by_tifffile,
    "big": lambda: by_tifffile(bigtiff=True, byteorder=">", metadata=None),
    "jpeg tiles": lambda: by_tifffile(compression="jpeg", tile=(16, 16), metadata=None),
    "pillow's": lambda: by_pillow("TIFF"),
    "libtiff's": lambda: by_pillow("TIFF", compression="tiff_lzw"),
    "gif": lambda: by_pillow("GIF", duration=40),
    "apng": lambda: by_pillow("PNG", duration=40),
    "webp": lambda: by_pillow("WEBP", duration=40),
    "avif": lambda: by_pillow("AVIF", duration=40),
    "jxl": lambda: bytes(imagecodecs.jpegxl_encode(STACK[..., None])),
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack(tmp_path, kind):
    content = STACKS[kind]()
    path = tmp_path / "a"
    path.write_bytes(content)
    whole = read(path)
    assert whole.size == STACK.shape
    frame_starts = [at for at in range(50, len(content)) if content[at : at + 3] == b"!\xf9\4"]
    for length in [*range(50, len(content), len(content) // 41), *frame_starts[1:]]:
        path.write_bytes(content[:length])
        try:
            cut = read(path)
        except FileError as error:
            outcome = "truncated or damaged" in str(error)
        else:
            outcome = np.array_equal(cut.colour, whole.colour) and cut.axes == whole.axes
        assert outcome, length


def test_what_follows_a_gif_does_no_harm(tmp_path):
    (tmp_path / "a").write_bytes(STACKS["gif"]() + b"signed")
    assert read(tmp_path / "a").size == STACK.shape


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {}),
        ("a.mp4", {"muxer": {"movflags": "faststart"}}),
        ("a.mp4", {"muxer": {"movflags": "frag_keyframe+empty_moov"}}),
        ("a.mkv", {}),
        ("a.webm", {"codec": "libvpx-vp9"}),
        ("a.avi", {"codec": "mjpeg", "pixels": "yuvj420p"}),
        ("a.ts", {}),
        ("a.flv", {}),
        ("a.ivf", {"codec": "libvpx-vp9"}),
        ("a.y4m", {"codec": "rawvideo"}),
    ],
    ids=str,
)
def test_a_video(tmp_path, name, options):
    def count():
        video = Video(path)
        try:
            return sum(1 for _ in video.frames())
        finally:
            video.close()

    path = encode(tmp_path / name, FRAMES, **options)
    content = path.read_bytes()
    assert count() == len(FRAMES)
    with av.open(path) as file:
        packets = [(p.pos, p.size) for p in file.demux() if p.size > 40 and p.pos is not None]
    for start, size in packets[1:]:
        path.write_bytes(content[: start + size // 2 | 1])
        with pytest.raises(FileError, match="truncated or damaged"):
            count()
