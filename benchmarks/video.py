"""Two 1080p videos, beside ffmpeg's own filter.

Each figure is for a whole process, decoding included: the median of three that take turns. The clip
is a pan over a grainy photograph, in H.264 with 8-bit 4:2:0 at 30 frames a second. Its reference
has CRF 18 and its copy CRF 24, and the long clip repeats the short one. The time for a frame is
from the difference of the two, and so leaves out the start, most of which is importing torch.
"""

import shutil
import subprocess
import tempfile

import numpy as np
from PIL import Image
from skimage import data

from benchmarks.harness import MSSIM, Report, SkipError, process_cost
from mssim_torch.check.report import Table

_SHORT = 60  # frames
_REPEATS = 15
_FFMPEG = ["ffmpeg", "-v", "error", "-nostdin"]


def _make_clips(folder: str) -> None:
    Image.fromarray(data.astronaut()).save(f"{folder}/photo.png")
    pan = "scale=2400:2400,crop=1920:1080:2*n:3*n,noise=alls=5:allf=t,format=yuv420p"
    steps = [
        f"-loop 1 -r 30 -i photo.png -vf {pan} -frames:v {_SHORT} -crf 18 short-a.mp4",
        "-i short-a.mp4 -crf 24 short-b.mp4",
        *(f"-stream_loop {_REPEATS - 1} -i short-{n}.mp4 -c copy long-{n}.mp4" for n in "ab"),
    ]
    for step in steps:
        subprocess.run([*_FFMPEG, *step.split()], cwd=folder, check=True)


def _commands(clip: str) -> dict[str, list[str]]:
    ours = [*MSSIM, "compare", f"{clip}-a.mp4", f"{clip}-b.mp4"]
    theirs = f"-i {clip}-b.mp4 -i {clip}-a.mp4 -lavfi ssim -f null -"
    return {
        "ffmpeg's `ssim` filter": [*_FFMPEG, *theirs.split()],
        "`mssim compare --as ffmpeg`": [*ours, "--as", "ffmpeg"],
        "`mssim compare`": ours,
    }


def run() -> Report:
    if not shutil.which("ffmpeg"):
        raise SkipError("it needs the program ffmpeg")
    with tempfile.TemporaryDirectory() as folder:
        _make_clips(folder)
        commands = [*_commands("short").values(), *_commands("long").values()]
        for command in _commands("short").values():  # this fills the kernels' cache
            process_cost(command, folder)
        turns = [[process_cost(command, folder) for command in commands] for _ in range(3)]
    (short, short_peaks), (long, long_peaks) = np.median(turns, 0).reshape(2, -1, 2).swapaxes(1, 2)
    per_frame = 1000 * (long - short) / (_SHORT * (_REPEATS - 1))
    rows = [
        {
            "command": name,
            "2 s clip, s": short[i],
            "30 s clip, s": long[i],
            "÷ ffmpeg's": long[i] / long[0],
            "a frame, ms": per_frame[i],
            "a frame ÷ ffmpeg's": per_frame[i] / per_frame[0],
            "2 s clip, GB": short_peaks[i],
            "30 s clip, GB": long_peaks[i],
        }
        for i, name in enumerate(_commands("long"))
    ]
    version = subprocess.check_output(["ffmpeg", "-version"], text=True).split()[2].split("-")[0]
    return Report([Table("Time and peak memory", rows)], notes=[f"ffmpeg is version {version}."])
