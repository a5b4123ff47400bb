"""Small videos, and what FFmpeg's own filter makes of two."""

import re
from fractions import Fraction

import av
import numpy as np
from skimage import data

FRAMES = np.stack([data.astronaut()[60 + 2 * n : 140 + 2 * n, 170 + n : 282 + n] for n in range(8)])


def noisy(frames, level=12):
    return np.random.default_rng(0).normal(frames, level).clip(0, 255).astype(np.uint8)


def encode(path, frames, codec="libx264", pixels="yuv420p", rate=25, muxer=None, **tags):
    """From RGB arrays or PyAV's frames. `tags` are `full`, for that range, and `matrix`."""
    if isinstance(frames, np.ndarray):
        frames = [av.VideoFrame.from_ndarray(each.copy(), "rgb24") for each in frames]
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{path}", "w", options=muxer or {}) as file:
        stream = file.add_stream(codec, Fraction(rate))
        stream.height, stream.width = frames[0].height, frames[0].width
        stream.pix_fmt = pixels
        colours = {}
        if "yuv" in pixels:
            span = 2 if tags.get("full") or "yuvj" in pixels else 1
            colours["dst_color_range"] = stream.codec_context.color_range = span
        if "matrix" in tags:
            colours["dst_colorspace"] = tags["matrix"]
            stream.codec_context.colorspace = {"ITU709": 1, "ITU601": 6}[tags["matrix"]]
        for frame in frames:
            file.mux(stream.encode(frame.reformat(format=pixels, **colours)))
        file.mux(stream.encode())
    return path


def tag_as_turned(path, a, b, c, d):
    """Rewrite the display matrix in a QuickTime file's track header."""
    content = bytearray(path.read_bytes())
    at = content.rindex(b"tkhd") + 44
    content[at : at + 20] = (np.array([a, b, 0, c, d]) << 16).astype(">i4").tobytes()
    path.write_bytes(content)


def decoded(path):
    with av.open(path) as file:
        return list(file.decode(video=0))


def planes(frame):
    dtype = np.uint8 if frame.format.components[0].bits == 8 else np.uint16
    return [np.frombuffer(p, dtype).reshape(p.height, -1)[:, : p.width] for p in frame.planes]


def scored_by_ffmpeg(name, *paths):
    """What the filter of that name reports for each frame of these files."""
    inputs = list(map(decoded, paths))
    graph = av.filter.Graph()
    node = graph.add(name)
    sources = [graph.add_buffer(template=frames[0]) for frames in inputs]
    for number, source in enumerate(sources):
        source.link_to(node, 0, number)
    # Through a file, since a frame has no `metadata` before PyAV 18.
    report = paths[0].with_suffix(f".{name}")
    printer = graph.add("metadata", mode="print", file=f"file:{report}", direct="1")
    graph.link_nodes(node, printer, graph.add("buffersink"))
    graph.configure()
    for source, frames in zip(sources, inputs, strict=True):
        for frame in [*frames, None]:
            source.push(frame)
    for _ in inputs[0]:
        graph.pull()
    return [
        {key: float(value) for key, value in re.findall(r"(\w+)=(.+)", lines)}
        for lines in report.read_text().split("frame:")[1:]
    ]
