"""Draw the before-and-after pictures of `restoration.md`: python docs/pictures/make.py FOLDER"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

from mssim_torch import restore, ssim

SIDE = 200


def crop(name: str, top: int, left: int) -> Tensor:
    pixels = getattr(data, name)()[top : top + SIDE, left : left + SIDE]
    return torch.tensor(pixels).view(SIDE, SIDE, -1).permute(2, 0, 1) / 255


def denoising() -> dict[str, Tensor]:
    clean = crop("astronaut", 20, 130)
    noisy = clean + 0.1 * torch.randn_like(clean)
    return {
        "clean": clean,
        "noisy": noisy,
        "denoise_tv": restore.denoise_tv(noisy),
        "denoise_sparse": restore.denoise_sparse(noisy),
    }


def deblurring() -> dict[str, Tensor]:
    clean = crop("camera", 80, 160)
    blur = restore.Blur(torch.eye(11) / 11)
    blurred = blur(clean[None])[0] + 0.01 * torch.randn_like(clean)
    return {
        "clean": clean,
        "blurred": blurred,
        "restore_tv": restore.restore_tv(blurred, noise_std=0.01, operator=blur).image,
        "deblur_sparse": restore.deblur_sparse(blurred, blur),
    }


def inpainting() -> dict[str, Tensor]:
    clean = crop("chelsea", 60, 120)
    known = torch.rand(SIDE, SIDE) > 0.5
    return {
        "clean": clean,
        "half missing": clean * known,
        "inpaint_sparse": restore.inpaint_sparse(clean * known, known),
    }


def upscaling() -> dict[str, Tensor]:
    clean = crop("coffee", 130, 250)
    small = F.interpolate(clean[None], scale_factor=0.25, mode="bicubic", antialias=True)
    return {
        "clean": clean,
        "bicubic ×4": F.interpolate(small, scale_factor=4, mode="bicubic")[0],
        "upscale_sparse": restore.upscale_sparse(small[0], 4),
    }


def draw(panels: dict[str, Tensor], path: Path) -> None:
    """Side by side, each with its SSIM against the clean one."""
    figure = Figure(figsize=(2.5 * len(panels), 2.75), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        score = ssim(image, panels["clean"])
        axes.set_title(name if name == "clean" else f"{name}: SSIM {score:.2f}", fontsize=10)
        axes.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0))
        axes.set_axis_off()
    figure.savefig(path, dpi=120, pil_kwargs={"quality": 92, "subsampling": 0})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    for make in (denoising, deblurring, inpainting, upscaling):
        draw(make(), folder / f"{make.__name__}.jpg")


if __name__ == "__main__":
    main()
