"""Total variation: denoising, and the paper's experiment.

Cells are mean SSIM / PSNR in dB, with one seeded draw of unclipped noise. scikit-image's
`denoise_tv_chambolle` gets, for each σ and each of the two scores, the best of nine weights from
0.5σ to 1.3σ. The paper's flow takes 201 steps of 0.1 from noise of variance 0.005, clipped to 0-1.
Its poor results at λ = 100 come from a sign error, which is corrected here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from benchmarks import harness
from benchmarks.harness import Report, grey, quality, shown, with_noise
from mssim_torch.check.report import Table
from mssim_torch.restore import denoise_tv, restore_tv

PAPER = {
    "cameraman": ("0.44 / 23.32", "0.82 / 28.02", "0.08 / 18.45"),
    "moon": ("0.29 / 24.77", "0.83 / 34.84", "0.39 / 23.92"),
}


def run() -> Report:
    folder = harness.public_data()
    images = [grey(path) for path in sorted((folder / "set12").glob("*.png"))]

    def mean(method: Callable[[Tensor], Any], sigma: float) -> Tensor:
        return torch.stack([quality(method(with_noise(x, sigma)), x) for x in images]).mean(0)

    denoising = []
    for sigma in (15, 25, 50):
        weights = [tenths / 10 * sigma / 255 for tenths in range(5, 14)]
        peers = [mean(lambda y, w=w: denoise_tv_chambolle(y.numpy(), w), sigma) for w in weights]
        denoising.append(
            {
                "σ": sigma,
                "scikit-image, best weight": shown(torch.stack(peers).amax(0)),
                "denoise_tv": shown(mean(partial(denoise_tv, noise_std=sigma / 255), sigma)),
            }
        )
    flows = []
    for name, clean in {"cameraman": images[0], "moon": grey(folder / "moon.tif")}.items():
        noisy = with_noise(clean, 255 * 0.005**0.5).clamp(0, 1)
        flow = partial(restore_tv, noisy, method="flow", max_iterations=201, tolerance=0)
        results = {"noisy": noisy, **{f"λ = {w}": flow(alpha=255 / w).image for w in (0.01, 100)}}
        for (case, image), paper in zip(results.items(), PAPER[name], strict=True):
            flows.append(
                {"image": name, "case": case, "ours": shown(quality(image, clean)), "paper": paper}
            )

    return Report(
        [
            Table("Denoising Set12", denoising),
            Table("Figs. 2 and 3 of Molina Orihuela and Ebrahimi", flows),
        ]
    )
