"""`mssim denoise`, `deblur` and `upscale`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mssim_torch import restore
from mssim_torch.cli import paths, text
from mssim_torch.cli.files import Files, Restorer
from mssim_torch.cli.limits import MOST_ATOMS, MOST_NOISE
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.functional import checks
from mssim_torch.io.picture import FileError, Picture, planes_of
from mssim_torch.restore.deblur import deblur_gaussian
from mssim_torch.restore.noise.estimate import model_of
from mssim_torch.restore.noise.model import NoiseModel, white_noise

_SAMPLED_PIXELS = 2**23  # of a stack, whose frames share one model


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
            if self.std is None:
                return _estimated(path, picture, not self.keep_outliers)
            if self.std > MOST_NOISE * picture.peak:
                raise ValueError(
                    f"--noise-std must be at most {MOST_NOISE} times its white of "
                    f"{picture.peak:g}, got {self.std:g}"
                )
            return white_noise([self.std / picture.peak] * picture.colour.shape[-1])

        if self.sample is None:
            return find
        model = find(self.sample, paths.opened(self.sample, files.data_range))
        return lambda *_: model


def _estimated(path: Path, picture: Picture, find_outliers: bool) -> NoiseModel:
    frames = picture.colour if picture.is_stack else picture.colour[None]
    step = -(-frames[..., 0].size // _SAMPLED_PIXELS)
    sample = planes_of(frames[min(step, len(frames)) // 2 :: step], picture.peak)
    model = model_of(sample, find_outliers)
    text.say(f"{path}: {model.scaled(picture.peak)}")
    if model.outliers:
        text.note(path, "its outliers are replaced; pass --keep-outliers to keep them")
    if model.doubtful:
        text.note(path, "its noise is hard to tell from detail; if you know it, pass --noise-std")
    return model


def denoise(files: Files, method: str, noise: Noise, strength: float) -> None:
    """`mssim denoise`."""
    check_numbers(strength=strength)
    noise_of = noise.finder(files)

    def restorer(path: Path, picture: Picture) -> Restorer:
        model = noise_of(path, picture)
        if method == "sparse":
            return lambda image, advance: restore.denoise_sparse(
                image, noise_model=model.scaled(strength), data_range=1, progress=advance
            )
        return lambda image, advance: restore.denoise_tv(
            image, noise_model=model, strength=strength, data_range=1, progress=advance
        )

    files.process("denoising", restorer)


def deblur(files: Files, sigma: float, noise: Noise, strength: float) -> None:
    check_numbers(sigma=sigma, strength=strength)
    noise_of = noise.finder(files)

    def restorer(path: Path, picture: Picture) -> Restorer:
        model = noise_of(path, picture)
        return lambda image, advance: deblur_gaussian(image, sigma, model, strength, advance)

    files.process("deblurring", restorer)


def upscale(files: Files, scale: int | None, dictionary: Path | None) -> None:
    """`mssim upscale`. A dictionary file sets the scale."""
    model = restore.Dictionaries.load(dictionary) if dictionary else None
    if dictionary and model and len(model.low) > MOST_ATOMS:
        raise FileError(
            dictionary, f"has {len(model.low):,} atoms, and the limit is {MOST_ATOMS:,}"
        )
    factor = scale if scale is not None else model.scale if model else 2
    checks.one_of("--scale", factor, [model.scale] if model else (2, 3, 4))

    def restorer(path: Path, picture: Picture) -> Restorer:
        return lambda image, advance: restore.upscale_sparse(
            image, factor, dictionaries=model, data_range=1, progress=advance
        )

    files.process("upscaling", restorer, factor)
