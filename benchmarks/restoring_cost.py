"""The time and memory of each restorer.

The input is a tiled photograph. For denoising it has noise of σ 25 in 0-255, and for deblurring a
Gaussian blur and noise of σ 2.55. Upscaling doubles the size, and its megapixels are those of the
result. Times for each megapixel are medians of interleaved turns on 512² pixels. The others are of
a process's one call.
"""

from functools import partial
from typing import NamedTuple

from benchmarks import harness
from benchmarks.harness import NOISY, Report
from mssim_torch import restore
from mssim_torch.check.report import Table
from mssim_torch.check.timing import interleaved

SIDE = 512
BLURRED = "with_noise(Blur(1.6)(photo[None])[0], 2.55)"
SMALL = "Downsample(2)(photo)"
# Alike along all axes, or it would be denoised slice by slice.
VOLUME = "with_noise(sum(photo[:, :, :1].movedim(2, axis) for axis in (2, 3, 4)) / 3, 12)"


class Case(NamedTuple):
    statement: str
    made: str  # how its `x` is, of a `photo`


DENOISING = Case("denoise_sparse(x, noise_std=0.1)", NOISY)
SOLVING = [
    Case("restore_tv(x, noise_std=0.01, operator=Blur(1.6), max_iterations=80)", BLURRED),
    Case("deblur_sparse(x, 1.6, noise_std=0.01)", BLURRED),
    Case("inpaint_sparse(x, torch.rand(x.shape[-2:]) > 0.5)", "photo"),
    Case("upscale_sparse(x, 2)", SMALL),
]
CASES = [
    Case("denoise_tv(x, noise_std=0.1)", NOISY),
    DENOISING,
    *SOLVING,
    Case("upscale_sparse(x, 2, refine=False)", SMALL),
]


def seconds_per_megapixel(channels: int) -> dict[str, float]:
    photo = harness.photo_pair((channels, SIDE, SIDE))[1]
    names = {**vars(restore), **vars(harness), "photo": photo}
    calls = {
        statement: partial(eval, statement, {**names, "x": eval(made, names)})
        for statement, made in CASES
    }
    times = interleaved(calls, rounds=3, patience=15)
    return {statement: 1e3 * milliseconds / SIDE**2 for statement, milliseconds in times.items()}


def run() -> Report:
    grey, colour = map(seconds_per_megapixel, (1, 3))
    rows = [
        {
            "call": f"`{statement}`",
            "grey": grey[statement],
            "in denoisings": grey[statement] / grey[DENOISING.statement],
            "colour": colour[statement],
            "in colour denoisings": colour[statement] / colour[DENOISING.statement],
        }
        for statement, _ in CASES
    ]
    large = [harness.whole_process(case.statement, (3, 3000, 4000), case.made) for case in SOLVING]
    large += [
        harness.whole_process(f"{name}(x)", (1, 1, 256, 256, 256), VOLUME)
        for name in ("denoise_tv", "denoise_sparse")
    ]
    return Report([Table("Seconds for each megapixel", rows), Table("Large inputs", large)])
