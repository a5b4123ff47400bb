"""The time and memory of each restorer.

The input is a tiled photograph with noise of σ 25 in 0-255, which every restorer is told, but for
inpainting and upscaling. Half the pixels are missing for inpainting. Upscaling doubles the size,
and its megapixels are those of the result. Times for each megapixel are medians of interleaved
turns on 724² pixels. The others are of a process's one call.
"""

from functools import partial

import torch

from benchmarks import harness
from benchmarks.harness import Report, with_noise
from mssim_torch import restore
from mssim_torch.check.report import Table
from mssim_torch.check.timing import interleaved

SIDE = 724
STATEMENTS = {
    "denoise_tv": "denoise_tv(x, noise_std=0.1)",
    "denoise_sparse": "denoise_sparse(x, noise_std=0.1)",
    "restore_tv": "restore_tv(x, noise_std=0.1, operator=Blur(1.6), max_iterations=80)",
    "deblur_sparse": "deblur_sparse(x, 1.6, noise_std=0.1)",
    "inpaint_sparse": "inpaint_sparse(x, torch.rand(x.shape[-2:]) > 0.5)",
    "upscale_sparse": "upscale_sparse(x[..., ::2, ::2], 2)",
    "quick": "upscale_sparse(x[..., ::2, ::2], 2, refine=False)",
}


def seconds_per_megapixel(channels: int) -> dict[str, float]:
    x = with_noise(harness.photo_pair((channels, SIDE, SIDE))[1], 25)
    names = {**vars(restore), "torch": torch, "x": x}
    calls = {name: partial(eval, statement, names) for name, statement in STATEMENTS.items()}
    times = interleaved(calls, rounds=3, patience=10)
    return {name: 1e3 * milliseconds / SIDE**2 for name, milliseconds in times.items()}


def run() -> Report:
    grey, colour = map(seconds_per_megapixel, (1, 3))
    rows = [
        {
            "call": f"`{statement}`",
            "grey": grey[name],
            "÷ denoise_sparse": grey[name] / grey["denoise_sparse"],
            "colour": colour[name],
            "÷ denoise_sparse in colour": colour[name] / colour["denoise_sparse"],
        }
        for name, statement in STATEMENTS.items()
    ]
    names = "restore_tv", "deblur_sparse", "inpaint_sparse", "upscale_sparse"
    large = [harness.whole_process(STATEMENTS[name], (3, 3000, 4000)) for name in names]
    large += [
        harness.whole_process(f"{name}(x)", (1, 1, 256, 256, 256))
        for name in ("denoise_tv", "denoise_sparse")
    ]
    return Report([Table("Seconds for each megapixel", rows), Table("Large inputs", large)])
