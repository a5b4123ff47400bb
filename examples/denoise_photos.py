"""Denoise your own photographs, without knowing their noise.

python examples/denoise_photos.py holiday.jpg night.jpg --output denoised

It takes 8-bit grey and RGB files, and writes PNG. The `mssim denoise` command takes far more
formats, and keeps their metadata.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from mssim_torch.restore import denoise_sparse, denoise_tv, estimate_noise_model


def denoise_file(source: Path, target: Path, device: torch.device, best: bool) -> None:
    if target.exists():
        raise FileExistsError(f"{target.name!r} exists already in the output folder")
    with Image.open(source) as file:
        if file.mode not in ("L", "RGB"):
            raise ValueError(f"its mode is {file.mode}, and L or RGB is needed")
        profile = file.info.get("icc_profile")
        pixels = np.atleast_3d(np.array(ImageOps.exif_transpose(file)))

    noisy = torch.from_numpy(pixels).permute(2, 0, 1).to(device)  # uint8, (C, H, W)
    model = estimate_noise_model(noisy)
    print(f"{source.name!r}: {model}")
    denoised = (denoise_sparse if best else denoise_tv)(noisy, noise_model=model)

    pixels = denoised.permute(1, 2, 0).squeeze(2).cpu().numpy()
    Image.fromarray(pixels).save(target, icc_profile=profile)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path, nargs="+")
    parser.add_argument("--output", type=Path, default=Path("denoised"), help="a folder")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--best", action="store_true", help="better, and ten times as slow")
    arguments = parser.parse_args()

    sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has no σ
    status = 0
    for source in arguments.photos:
        target = arguments.output / f"{source.stem}.png"
        try:
            arguments.output.mkdir(parents=True, exist_ok=True)
            denoise_file(source, target, arguments.device, arguments.best)
        except (OSError, ValueError) as error:
            print(f"{source.name!r}: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
