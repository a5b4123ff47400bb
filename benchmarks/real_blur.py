"""Deblurring of clipped lamps, JPEG files and beads.

Figures are PSNR in dB, and ours are blind unless σ is named. Scenes are the central 160² of Set12
and of every third McMaster image, and the kernels are those of [the other page](inverse.md). No
constant was chosen on these photographs, but some were on beads like these.

A night scene is a photograph at three tenths of its brightness, with twelve lamps of up to 60 times
white and noise of σ 0.005. It is scored within 0-1. Richardson-Lucy (RL) is *one-sided* there: a
clipped pixel only says "at least white". It gets the best of 30, 100 and 200 steps for each scene.

Beads lie in 32×48×48 voxels under a Gaussian of σ (2, 1.2, 1.2). RL is scikit-image's on a padded
volume, with 30 steps and with the best of 10, 30, 100 and 200, which only the truth can tell.
"""

import io

import numpy as np
import torch
from PIL import Image
from scipy import signal
from skimage.restoration import richardson_lucy
from torch import Tensor

from benchmarks import harness
from benchmarks.blind import middle, psnr
from benchmarks.harness import Report, with_noise
from benchmarks.inverse import kernels
from mssim_torch.check.report import Table
from mssim_torch.restore import Blur, deblur_sparse, restore_tv
from mssim_torch.restore.blur_kernel import kernel_of

SIGMAS = 2.0, 1.2, 1.2


def lamps(photograph: Tensor, count: int, brightest: float, seed: int) -> Tensor:
    random = np.random.default_rng(seed)
    scene = 0.3 * photograph
    for top, left in random.integers(16, np.array(scene.shape[1:]) - 16, (count, 2)):
        scene[:, top : top + 2, left : left + 2] = random.uniform(0.2, 1) * brightest / 4
    return scene


def beads(shape: tuple[int, ...], count: int, radius: float, seed: int) -> Tensor:
    random = np.random.default_rng(seed)
    places = np.moveaxis(np.indices(shape), 0, -1)
    volume = np.zeros(shape, np.float32)
    for centre in random.integers(5, np.array(shape) - 5, (count, 3)):
        volume[np.linalg.norm(places - centre, axis=-1) <= radius] = random.uniform(0.5, 1)
    return torch.tensor(volume)


def one_sided_richardson_lucy(image: Tensor, kernel: np.ndarray, steps: int) -> Tensor:
    """For one plane with any leading axes, on a scene that goes on beyond it."""
    observed = image.squeeze().numpy()
    kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])
    down, across = (side // 2 for side in kernel.shape)
    scene = np.pad(observed.clip(1e-3), ((down, down), (across, across)), "edge")
    seen = signal.fftconvolve(np.ones_like(observed), np.flip(kernel)).clip(0.02)
    for _ in range(steps):
        blurred = signal.fftconvolve(scene, kernel, "valid").clip(1e-6)
        lack = np.where((observed >= 1) & (blurred > 1), 0, observed / blurred - 1)
        scene = scene * (1 + signal.fftconvolve(lack, np.flip(kernel)) / seen).clip(0)
    return torch.tensor(scene[down:-down, across:-across].clip(0, 1)).view_as(image)


def by_tv(image: Tensor, blur: Blur) -> Tensor:
    return restore_tv(image, operator=blur, max_iterations=80).image


def night_row(name: str, kernel: Tensor, photographs: list[Tensor]) -> dict[str, object]:
    blur = Blur(kernel)
    scores = []
    for seed, photograph in enumerate(photographs):
        scene = lamps(middle(photograph, 180), 12, 60, seed)
        image = with_noise(middle(blur(scene), 160), 0.005 * 255).clamp(0, 1)
        rivals = [one_sided_richardson_lucy(image, kernel.numpy(), n) for n in (30, 100, 200)]
        results = image, by_tv(image, blur), deblur_sparse(image, blur), *rivals
        scores.append([psnr(each.clamp(0, 1), middle(scene, 160).clamp(0, 1)) for each in results])
    before, tv, sparse, *rivals = np.array(scores).T
    rival = np.max(rivals, 0)
    row = {"blur": name, "input": before.mean(), "RL": rival.mean()}
    for method, ours in {"`restore_tv`": tv, "`deblur_sparse`": sparse}.items():
        row[method] = f"{ours.mean():.1f}, at worst {(ours - rival).min():+.1f} on RL"
    return row


def jpeg_row(name: str, kernel: Tensor, photographs: list[Tensor]) -> dict[str, object]:
    scores = []
    for photograph in photographs:
        file = io.BytesIO()
        pixels = (255 * middle(Blur(kernel)(photograph), 160)).round().byte()
        Image.fromarray(pixels.movedim(0, -1).squeeze().numpy()).save(file, "JPEG", quality=90)
        image = torch.tensor(np.atleast_3d(Image.open(file))).movedim(-1, 0) / 255
        results = [deblur_sparse(image, Blur(kernel), noise_std=each) for each in (0.01, None)]
        scores.append([psnr(each, middle(photograph, 160)) for each in results])
    told, blind = np.array(scores).T
    worst = f"{(blind - told).min():+.1f}"
    return {
        "blur": name,
        "σ 0.01": told.mean(),
        "blind": blind.mean(),
        "less that, at worst": worst,
    }


def beads_row(radius: float, background: float, photons: float, std: float) -> dict[str, object]:
    sharp = beads((32, 48, 48), 20, radius, seed=1) + background
    image = Blur(SIGMAS)(sharp)
    if photons:
        image = torch.poisson(image * photons, torch.Generator().manual_seed(0)) / photons
    image = with_noise(image, 255 * std)
    kernel = kernel_of("blur", SIGMAS, sharp.shape).numpy()
    padded = np.pad(image.relu().numpy(), 12, "edge")
    rivals = {}
    for steps in (10, 30, 100, 200):
        result = richardson_lucy(padded, kernel, steps, clip=False)[12:-12, 12:-12, 12:-12]
        rivals[steps] = psnr(torch.tensor(result), sharp)
    return {
        "radius": radius,
        "background": background,
        "noise": f"{photons:g} photons" if photons else f"σ {std:g}",
        "input": psnr(image, sharp),
        "RL, 30": rivals[30],
        "RL, best": max(rivals.values()),
        "`restore_tv`": psnr(by_tv(image[None, None], Blur(SIGMAS)), sharp),
        "`deblur_sparse`": psnr(deblur_sparse(image[None, None], SIGMAS), sharp),
    }


def run() -> Report:
    grey = harness.public_images("set12")
    both = [*grey[::2], *harness.public_images("mcmaster")[::3]]
    settings = (0, 0, 0, 5e-4), (0, 0.002, 5000, 0), (1, 0, 1000, 0), (2, 0, 0, 0.01)
    settings += (1.5, 0.1, 500, 0), (2, 0.02, 200, 0), (3, 0.01, 30, 0), (3, 0, 0, 0.003)
    return Report(
        [
            Table("Clipped lamps", [night_row(*each, grey) for each in kernels().items()]),
            Table("JPEG of quality 90", [jpeg_row(*each, both) for each in kernels().items()]),
            Table("Beads", [beads_row(*each) for each in settings]),
        ]
    )
