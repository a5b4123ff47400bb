"""`mssim denoise`, `deblur`, `inpaint` and `upscale`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch import restore
from mssim_torch._file_metrics.pairs import size_of
from mssim_torch.cli import paths, text
from mssim_torch.cli.files import Files, Frame, Restorer, Treatment, noise_sample
from mssim_torch.cli.limits import MOST_ATOMS, MOST_NOISE
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.functional import checks
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.restore.convolution import kernel_of
from mssim_torch.restore.images import Progress
from mssim_torch.restore.noise.estimate import model_of
from mssim_torch.restore.noise.model import NoiseModel, white_noise
from mssim_torch.restore.tv import deblur_tv

_SAMPLED_PIXELS = 2**23  # of a stack, whose frames share one model
_USUAL_BLUR = 1.5


class Noise(NamedTuple):
    std: float | None
    sample: Path | None
    keep_outliers: bool

    def finder(self, files: Files) -> Callable[[Path, Picture], NoiseModel]:
        """From a file to the model of its noise, for an image in 0-1."""
        check_numbers(noise_std=self.std)
        if self.std is not None and self.sample:
            raise ValueError("pass --noise-std or --noise-from, not both")

        def find(path: Path, picture: Picture) -> NoiseModel:
            std = _stated(self.std, picture)
            if std is None:
                return _estimated(path, picture, not self.keep_outliers)
            return white_noise([std] * picture.colour.shape[-1])

        if self.sample is None:
            return find
        model = find(self.sample, paths.opened(self.sample, files.data_range))
        return lambda *_: model


def _stated(std: float | None, picture: Picture) -> float | None:
    """`--noise-std` for the picture in 0-1."""
    if std is not None and std > MOST_NOISE * picture.peak:
        raise ValueError(
            f"--noise-std must be at most {MOST_NOISE} times its white of {picture.peak:g}, "
            f"got {std:g}"
        )
    return None if std is None else std / picture.peak


def _estimated(path: Path, picture: Picture, find_outliers: bool) -> NoiseModel:
    step = -(-picture.colour[..., 0].size // _SAMPLED_PIXELS)
    sample = noise_sample(picture, slice(min(step, picture.size[0]) // 2, None, step))
    model = model_of(sample, find_outliers)
    text.say(f"{path}: {model.scaled(picture.peak)}")
    if model.outliers:
        text.note(path, "its outliers are replaced; pass --keep-outliers to keep them")
    if model.doubtful:
        text.note(path, "its noise is hard to tell from detail; if you know it, pass --noise-std")
    return model


def denoise(files: Files, method: str, noise: Noise, strength: float, volume: bool) -> None:
    """`mssim denoise`."""
    check_numbers(strength=strength)
    noise_of = noise.finder(files)

    def restorer(path: Path, picture: Picture) -> Restorer:
        model = noise_of(path, picture)
        if method == "sparse":
            return lambda frame, advance: restore.denoise_sparse(
                frame.image, noise_model=model.scaled(strength), data_range=1, progress=advance
            )
        return lambda frame, advance: restore.denoise_tv(
            frame.image, noise_model=model, strength=strength, data_range=1, progress=advance
        )

    files.process(Treatment("denoising", restorer, volume=volume))


def deblur(
    files: Files,
    method: str,
    sigma: float | None,
    kernel_file: Path | None,
    noise: Noise,
    strength: float,
) -> None:
    """`mssim deblur`."""
    check_numbers(sigma=sigma, strength=strength)
    if sigma is not None and kernel_file:
        raise ValueError("pass --sigma or --kernel, not both")
    paths.check_exists(kernel_file)
    kernel = kernel_in(kernel_file) if kernel_file else None
    noise_of = noise.finder(files)
    is_stated = noise.std is not None

    def restorer(path: Path, picture: Picture) -> Restorer:
        if kernel is None:
            blur = restore.Blur(sigma or _USUAL_BLUR)
        else:
            blur = restore.Blur(kernel_of("--kernel", kernel, picture.size[1:]))
        model = noise_of(path, picture)
        if method == "tv":
            return lambda frame, advance: deblur_tv(
                frame.image, blur, model, is_stated, strength, advance
            )
        model = model.scaled(strength)
        return lambda frame, advance: restore.deblur_sparse(
            frame.image,
            blur,
            noise_std=float(model.std.max()) if is_stated else None,
            noise_model=None if is_stated else model,
            data_range=1,
            progress=advance,
        )

    files.process(Treatment("deblurring", restorer))


def inpaint(files: Files, mask: Path | None, inverted: bool, noise_std: float | None) -> None:
    """`mssim inpaint`. Pixels that are not finite are missing too."""
    check_numbers(noise_std=noise_std)
    if inverted and not mask:
        raise ValueError("--invert-mask needs --mask")
    paths.check_exists(mask)
    mask_of = mask and files.partners(mask)

    def restorer(path: Path, picture: Picture) -> Restorer:
        masks = known_in(mask_of(path), inverted, picture) if mask_of else None
        if masks is None and np.isfinite(picture.colour).all():
            raise ValueError("holds no NaN to fill in: pass --mask to say which pixels are known")
        std = _stated(noise_std, picture)

        def fill(frame: Frame, advance: Progress) -> Tensor:
            known = frame.image.isfinite()
            if masks is not None:
                known &= masks[frame.number].to(known.device)
            if frame.visible is not None and frame.visible.any():
                known &= frame.visible
            return restore.inpaint_sparse(
                frame.image, known, noise_std=std, data_range=1, progress=advance
            )

        return fill

    files.process(Treatment("inpainting", restorer, holes=True))


def upscale(
    files: Files, scale: int | None, dictionary: Path | None, quick: bool, noise_std: float | None
) -> None:
    """`mssim upscale`. A dictionary file sets the scale."""
    check_numbers(noise_std=noise_std)
    model = restore.Dictionaries.load(dictionary) if dictionary else None
    if dictionary and model and len(model.low) > MOST_ATOMS:
        raise FileError(
            dictionary, f"has {len(model.low):,} atoms, and the limit is {MOST_ATOMS:,}"
        )
    factor = scale if scale is not None else model.scale if model else 2
    checks.one_of("--scale", factor, [model.scale] if model else (2, 3, 4))

    def restorer(path: Path, picture: Picture) -> Restorer:
        std = _stated(noise_std, picture)
        return lambda frame, advance: restore.upscale_sparse(
            frame.image,
            factor,
            dictionaries=model,
            refine=False if quick else None,
            noise_std=std,
            data_range=1,
            progress=advance,
        )

    files.process(Treatment("upscaling", restorer, factor))


# The files that say what happened to a picture: which pixels it lost, or how it was blurred.

_SUSPICIOUS = 0.6  # a share of missing pixels. Masks of scratches are more likely inverted.


def kernel_in(path: Path) -> Tensor:
    """As `(H, W)` with a sum of 1, since a picture of a kernel has a brightness of its own."""
    planes = _brightness(path)
    if len(planes) > 1:
        raise FileError(path, f"has {len(planes)} frames, and --kernel needs one")
    total = planes.sum()
    if not total > 1e-6 * np.abs(planes).sum():
        raise FileError(path, f"sums to {total:g}, and --kernel needs a positive sum")
    return torch.from_numpy(planes[0] / total)


def known_in(path: Path, inverted: bool, picture: Picture) -> Tensor:
    """`(frames, H, W)`, True where the mask is nearer its brightest value than 0."""
    planes = _brightness(path)
    if planes.shape not in (picture.size, (1, *picture.size[1:])):
        raise ValueError(
            f"has size {size_of(picture.size)}, but its mask {path} has {size_of(planes.shape)}"
        )
    known = (planes > max(planes.max(), 0) / 2) != inverted
    if (missing := 1 - known.mean()) > _SUSPICIOUS:
        advice = "leave out" if inverted else "pass"
        text.note(
            path, f"marks {missing:.0%} as missing: if those are the good, {advice} --invert-mask"
        )
    return torch.from_numpy(known).expand(picture.size)


def _brightness(path: Path) -> np.ndarray:
    """`(frames, H, W)` in float64, over black and in the file's own units."""
    picture = read(path, data_range=1)
    planes = picture.colour.mean(-1, dtype=np.float64)
    if picture.alpha is not None and not picture.premultiplied:
        planes *= picture.alpha[..., 0] / picture.opaque()
    return planes.reshape(picture.size)
