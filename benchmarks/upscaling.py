"""Upscaling, beside bicubic interpolation and A+.

Cells are mean SSIM / PSNR in dB, as super-resolution papers score: on luma in 8 bits, less a border
of `scale` pixels, from antialiased bicubic shrinking rounded to 8 bits. No constant was chosen on
these images. A+'s PSNR is the published one (Timofte, De Smet and Van Gool 2014).
"""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import harness
from benchmarks.harness import Report, grey, quality, shown, with_noise
from mssim_torch.check.report import Table
from mssim_torch.restore import upscale_sparse

A_PLUS = {"set5": {2: "36.54", 3: "32.59", 4: "30.28"}, "set14": {2: "32.28", 4: "27.32"}}
resize = partial(F.interpolate, mode="bicubic", antialias=True)


def in_8_bits(image: Tensor) -> Tensor:
    return (255 * image).round().clamp(0, 255) / 255


def scores(clean: Tensor, scale: int, sigma: float) -> dict[str, Tensor]:
    size = [side // scale for side in clean.shape]
    clean = in_8_bits(clean[None, None, : size[0] * scale, : size[1] * scale])
    small = in_8_bits(with_noise(resize(clean, size), sigma))
    upscale = partial(upscale_sparse, small, scale)
    results = {"bicubic": resize(small, clean.shape[2:])}
    if sigma:
        results |= {"default": upscale(), "`noise_std`": upscale(noise_std=sigma / 255)}
    else:
        results |= {"`refine=False`": upscale(refine=False), "default": upscale()}
    inner = (..., slice(scale, -scale), slice(scale, -scale))
    return {name: quality(in_8_bits(x)[inner], clean[inner]) for name, x in results.items()}


def row(name: str, scale: int, sigma: float) -> dict[str, str]:
    paths = sorted((harness.public_data() / name).iterdir())
    found = [scores(grey(path), scale, sigma) for path in paths]
    means = {method: torch.stack([each[method] for each in found]).mean(0) for method in found[0]}
    return {"set": name.title(), "scale": f"×{scale}", **{k: shown(v) for k, v in means.items()}}


def run() -> Report:
    clean = [
        {**row(name, scale, 0), "A+": published.get(scale, "")}
        for name, published in A_PLUS.items()
        for scale in (2, 3, 4)
    ]
    noisy = [row("set5", scale, 5) for scale in (2, 3, 4)]
    return Report([Table("Clean images", clean), Table("With noise of σ 5 in 0-255", noisy)])
