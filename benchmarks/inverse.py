"""Deblurring and inpainting.

Cells are mean SSIM / PSNR in dB over the central 160² of each image, with one seeded draw of
unclipped noise. No constant was chosen on these images. Each is blurred whole and then cropped, so
its scene goes on beyond the border, and the border is scored too. The line is 13 pixels long at
30°, and the shake is a curved path within 17×17.

Wiener is scikit-image's, on a mirrored image. L2-TV is `restore_tv(fidelity="l2")`, solved for a
scene that is larger than the image. For each row and each of the two scores, both get their best
weight, from a series in steps of √2. Ours get only σ, or when blind, nothing.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from skimage.restoration import inpaint_biharmonic, wiener
from torch import Tensor

from benchmarks import harness, pictures
from benchmarks.harness import Report, mean_quality, shown, with_noise
from mssim_torch.check.report import Table
from mssim_torch.cli.restore import deblurred
from mssim_torch.restore import (
    Blur,
    deblur_sparse,
    estimate_noise_model,
    inpaint_sparse,
    restore_tv,
)
from mssim_torch.restore.blur_kernel import kernel_of
from mssim_torch.restore.canvas import Canvas

SIDE = 160
SIGMAS = 2.55, 7.65


def centre(images: Tensor) -> Tensor:
    top, left = ((length - SIDE) // 2 for length in images.shape[-2:])
    return images[..., top : top + SIDE, left : left + SIDE]


def traced(down: Tensor, across: Tensor) -> Tensor:
    """The kernel of a camera that moves along these points."""
    places = torch.arange(-8, 9)
    rows, columns = ((1 - (places - each[:, None]).abs()).relu() for each in (down, across))
    return rows.T @ columns / len(down)


def kernels() -> dict[str, Tensor]:
    time = torch.linspace(-1, 1, 400)
    return {
        "Gaussian 1.6": kernel_of("blur", 1.6, (SIDE, SIDE)).float(),
        "line": traced(6 * time * math.sin(math.pi / 6), 6 * time * math.cos(math.pi / 6)),
        "shake": traced(5 * torch.sin(3.5 * time + 1) * (0.7 + 0.3 * time), 7 * time**3),
    }


def at_its_best(method: Callable[[float], Tensor], start: float, clean: Tensor) -> Tensor:
    """Each score's highest. The series of weights grows until both peaks lie inside it."""
    scores = {step: mean_quality(method(start * 2 ** (step / 2)), clean) for step in (0, 1)}
    while True:
        steps = sorted(scores)
        best, places = torch.stack([scores[step] for step in steps]).max(0)
        if places.min() > 0 and places.max() < len(steps) - 1:
            return best
        step = steps[0] - 1 if places.min() == 0 else steps[-1] + 1
        scores[step] = mean_quality(method(start * 2 ** (step / 2)), clean)


def by_wiener(blurred: Tensor, kernel: Tensor, balance: float) -> Tensor:
    mirrored = F.pad(blurred, [SIDE // 2] * 4, "reflect").flatten(0, 1).numpy()
    planes = [wiener(plane, kernel.numpy(), balance, clip=False) for plane in mirrored]
    return centre(torch.tensor(np.stack(planes))).reshape(blurred.shape)


def by_l2_tv(blurred: Tensor, kernel: Tensor, alpha: float) -> Tensor:
    blur = Canvas(kernel, blurred)
    start = blur.around(blurred)
    return blur.cropped(
        restore_tv(blurred, alpha=alpha, operator=blur.blurred, initial=start, fidelity="l2").image
    )


def deblurring(title: str, images: Tensor, names: Iterable[str]) -> Table:
    clean = centre(images)
    rows = []
    for name in names:
        kernel = kernels()[name]
        blur = Blur(kernel)
        for sigma in SIGMAS:
            std = sigma / 255
            blurred = with_noise(centre(blur(images)), sigma)
            as_command = [deblurred(y, blur, "tv", estimate_noise_model(y)) for y in blurred]
            scores = {
                "input": mean_quality(blurred, clean),
                "Wiener": at_its_best(partial(by_wiener, blurred, kernel), std, clean),
                "L2-TV": at_its_best(partial(by_l2_tv, blurred, kernel), std / 10, clean),
            }
            ours = {
                "`restore_tv`": restore_tv(blurred, noise_std=std, operator=blur).image,
                "`mssim deblur`, blind": torch.stack(as_command),
                "`deblur_sparse`": deblur_sparse(blurred, blur, noise_std=std),
                "`deblur_sparse`, blind": deblur_sparse(blurred, blur),
            }
            scores |= {method: mean_quality(result, clean) for method, result in ours.items()}
            rows.append({"blur": name, "σ": sigma, **{k: shown(v) for k, v in scores.items()}})
    return Table(title, rows)


def masks() -> dict[str, Tensor]:
    """True where a pixel is known."""
    chance = torch.rand(SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    return {
        "50% at random": chance > 0.5,
        "80% at random": chance > 0.8,
        "scratches": centre(pictures.scratches())[0] > 0.5,
        "text": centre(pictures.text("DejaVuSans-Bold", 17, smooth=False))[0] > 0.5,
    }


def inpainting(title: str, images: Tensor) -> Table:
    clean = centre(images)
    rows = []
    for name, known in masks().items():
        damaged = clean * known
        peer = [inpaint_biharmonic(y.numpy(), ~known.numpy(), channel_axis=0) for y in damaged]
        results = torch.tensor(np.stack(peer)), inpaint_sparse(damaged, known)
        errors = [(result - clean).square().mean((1, 2, 3)) for result in results]
        rows.append(
            {
                "missing": name,
                "scikit-image's biharmonic": shown(mean_quality(results[0], clean)),
                "`inpaint_sparse`": shown(mean_quality(results[1], clean)),
                "least gain, dB": f"{10 * (errors[0] / errors[1]).log10().min():.2f}",
            }
        )
    return Table(title, rows)


def run() -> Report:
    # A negative padding crops each to 200², which leaves the blur room around the centre.
    grey, colour = (
        torch.stack([F.pad(x, [(200 - x.shape[-1]) // 2] * 4) for x in harness.public_images(name)])
        for name in ("set12", "mcmaster")
    )
    colour = colour[::3]
    return Report(
        [
            deblurring("Deblurring Set12", grey, kernels()),
            deblurring("Deblurring every third of McMaster", colour, ("Gaussian 1.6", "line")),
            inpainting("Inpainting Set12", grey),
            inpainting("Inpainting every third of McMaster", colour),
        ]
    )
