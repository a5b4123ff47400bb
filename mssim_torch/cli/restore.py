"""`mssim denoise`, `deblur`, `inpaint` and `upscale`."""

import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch import restore
from mssim_torch._file_metrics.pairs import size_of
from mssim_torch.cli import paths, srgb, text
from mssim_torch.cli.files import Files, Restorer, Treatment
from mssim_torch.cli.frames import Frame, noise_sample
from mssim_torch.cli.limits import MOST_ATOMS, MOST_NOISE
from mssim_torch.cli.noise import Noise
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.functional import checks
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.restore.blur_kernel import check_size, mended
from mssim_torch.restore.images import Progress, as_batch, missing_if_inverted
from mssim_torch.restore.noise.model import NoiseModel
from mssim_torch.restore.noise.mosaic import is_mosaic
from mssim_torch.restore.scaling import jobs_of

_USUAL_BLUR = "1.5"
_TV_ITERATIONS = 80
_MORE_STRENGTH = "if too much is left, raise --strength, such as to 2"
_BLANK = "is the same everywhere, and so marks nothing: paint the damage black on white"


def denoise(files: Files, method: str, noise: Noise, strength: float, volume: bool) -> None:
    """`mssim denoise`."""
    check_numbers(strength=strength)
    if volume and noise.mosaic:
        raise ValueError("pass --volume or --mosaic, not both")
    noise = noise._replace(mosaic=False) if volume else noise
    noise_of = noise.finder(files, _MORE_STRENGTH)

    def restorer(path: Path, picture: Picture) -> Restorer:
        model = noise_of(path, picture)
        mosaic = is_mosaic(noise_sample(picture), noise.mosaic)
        if mosaic and noise.mosaic is None:
            text.note(path, "is taken for a sensor's mosaic; if it is none, pass --no-mosaic")
        if method == "sparse":
            run = partial(restore.denoise_sparse, noise_model=model.scaled(strength))
        else:
            run = partial(restore.denoise_tv, noise_model=model, strength=strength)
        return lambda frame, advance: run(
            frame.image, mosaic=mosaic, data_range=1, progress=advance
        )

    files.process(Treatment("denoising", restorer, volume=volume))


class Blurring(NamedTuple):
    """The flags that describe a blur."""

    sigma: str | None
    kernel: Path | None
    volume: bool
    linear: bool

    def blur(self) -> restore.Blur:
        if self.sigma is not None and self.kernel:
            raise ValueError("pass --sigma or --kernel, not both")
        paths.check_exists(self.kernel)
        if self.kernel:
            return restore.Blur(kernel_in(self.kernel, self.volume))
        dims = 3 if self.volume else 2
        try:
            sigmas = [float(each) for each in (self.sigma or _USUAL_BLUR).split(",")]
        except ValueError:
            sigmas = []
        if len(sigmas) not in ((1, 3) if self.volume else (1,)):  # two could be a decimal comma
            raise ValueError(
                "--sigma must be a number such as 1.5, or with --volume three such as 3,1,1, "
                f"got {self.sigma!r}"
            )
        for sigma in sigmas:
            check_numbers(sigma=sigma)
        return restore.Blur(sigmas * (dims // len(sigmas)))


def deblur(files: Files, method: str, blurring: Blurring, noise: Noise, strength: float) -> None:
    """`mssim deblur`."""
    check_numbers(strength=strength)
    if blurring.linear and noise.gain is not None:
        raise ValueError("--gain is for values that are linear already: leave out --linear")
    blur = blurring.blur()
    noise_of = noise.finder(files, _MORE_STRENGTH)

    def restorer(path: Path, picture: Picture) -> Restorer:
        if blurring.kernel:
            check_size(
                "--kernel", np.shape(blur.kernel), picture.size[0 if blurring.volume else 1 :]
            )
        model = noise_of(path, picture)
        model = srgb.noise_in_light(model) if blurring.linear else model

        def run(frame: Frame, advance: Progress) -> Tensor:
            image = srgb.to_light(frame.image) if blurring.linear else frame.image
            result = deblurred(image, blur, method, model, noise.is_stated, strength, advance)
            return srgb.from_light(result) if blurring.linear else result

        return run

    files.process(Treatment("deblurring", restorer, volume=blurring.volume))


def deblurred(
    image: Tensor,
    blur: restore.Blur,
    method: str,
    model: NoiseModel,
    is_stated: bool = False,
    strength: float = 1.0,
    progress: Progress = None,
) -> Tensor:
    """For one image or volume in 0-1. `strength` also scales the least noise that is expected."""
    (job,) = jobs_of(as_batch("image", image, volumes=True), None, model, True, 1, None)
    levels = job._replace(is_stated=is_stated).felt_levels(is_amplified=True)
    noise_std = (strength * levels).clamp_max(MOST_NOISE)[None]
    if method == "sparse" and strength == 1 and not is_stated:  # it can use the whole spectrum
        return restore.deblur_sparse(
            image, blur, noise_model=model, data_range=1, progress=progress
        )
    image = job.image.view_as(image)  # without its outliers
    if method == "sparse":
        return restore.deblur_sparse(
            image, blur, noise_std=noise_std, data_range=1, progress=progress
        )
    return restore.restore_tv(
        image,
        operator=blur,
        noise_std=noise_std,
        max_iterations=_TV_ITERATIONS,
        tolerance=1e-4,
        data_range=1,
        progress=progress,
    ).image


def inpaint(files: Files, mask: Path | None, inverted: bool, noise: Noise) -> None:
    """`mssim inpaint`. Pixels that are not finite are missing too."""
    noise_of = noise.finder(files)
    if inverted and not mask:
        raise ValueError("--invert-mask needs --mask")
    paths.check_exists(mask)
    mask_of = mask and files.partners(mask)

    def damage_in(path: Path, picture: Picture) -> Tensor | None:
        damage = _marked_by(mask_of(path), inverted, picture) if mask_of else None
        if (damage is not None and damage.any()) or not np.isfinite(picture.colour).all():
            return damage
        if mask_of:
            raise ValueError(f"its mask {mask_of(path)} {_BLANK}")
        raise ValueError("holds no NaN to fill in: pass --mask to say which pixels are known")

    def restorer(path: Path, picture: Picture) -> Restorer:
        noise_model = noise_of(path, picture) if noise.is_stated or noise.sample else None

        def fill(frame: Frame, advance: Progress) -> Tensor:
            known = frame.image.isfinite()
            if frame.visible is not None and frame.visible.any():
                known &= frame.visible
            # `_marked_by` has said so in the command's words, and NaN cannot be inverted.
            warnings.filterwarnings("ignore", "mask marks")
            return restore.inpaint_sparse(
                frame.image, known, noise_model=noise_model, data_range=1, progress=advance
            )

        return fill

    files.process(Treatment("inpainting", restorer, damage_in=damage_in))


def upscale(
    files: Files, scale: int | None, dictionary: Path | None, quick: bool, noise: Noise
) -> None:
    """`mssim upscale`. A dictionary file sets the scale."""
    noise_of = noise.finder(files)
    model = restore.Dictionaries.load(dictionary) if dictionary else None
    if dictionary and model and len(model.low) > MOST_ATOMS:
        raise FileError(
            dictionary, f"has {len(model.low):,} atoms, and the limit is {MOST_ATOMS:,}"
        )
    factor = scale if scale is not None else model.scale if model else 2
    checks.one_of("--scale", factor, [model.scale] if model else (2, 3, 4))

    def restorer(path: Path, picture: Picture) -> Restorer:
        noise_model = noise_of(path, picture) if noise.is_stated or noise.sample else None
        return lambda frame, advance: restore.upscale_sparse(
            frame.image,
            factor,
            dictionaries=model,
            refine=False if quick else None,
            noise_model=noise_model,
            data_range=1,
            progress=advance,
        )

    files.process(Treatment("upscaling", restorer, factor))


# The files that say what happened to a picture: which pixels it lost, or how it was blurred.

_FAINT_CHANNEL = 0.1  # of the channels' mean light; the shape of less is mostly noise
_MOST_APART = 0.08  # the share of a channel's light that may lie elsewhere than the others'


def kernel_in(path: Path, volume: bool) -> Tensor:
    """With a sum of 1, since a picture of a kernel has a brightness of its own."""
    channels = _over_black(read(path, data_range=1, volume=volume))
    if len(channels) > 1 and not volume:
        raise FileError(path, f"has {len(channels)} frames: pass --volume, or a --kernel of one")
    channels = np.moveaxis(channels if volume else channels[0], -1, 0)
    total = channels.sum()
    if not total > 1e-6 * np.abs(channels).sum():
        raise FileError(path, f"sums to {total:g}, and --kernel needs a positive sum")
    with text.warnings_as_notes(path):
        shapes = [
            mended("the kernel", each / each.sum())
            for each in channels
            if each.sum() > _FAINT_CHANNEL * total / len(channels)
        ]
    kernel = torch.stack(shapes).mean(0)
    if (apart := max(float((each - kernel).abs().sum()) / 2 for each in shapes)) > _MOST_APART:
        raise FileError(
            path,
            f"has a blur for each colour, and they differ by {apart:.0%}: make it grey, or "
            "deblur each channel as a file of its own",
        )
    return kernel


def _marked_by(path: Path, inverted: bool, picture: Picture) -> Tensor:
    """`(frames, H, W)`, True where the mask is nearer 0 than its brightest value."""
    mask = read(path, data_range=1)
    planes = _over_black(mask).mean(-1)
    if planes.shape not in (picture.size, (1, *picture.size[1:])):
        raise ValueError(
            f"has size {size_of(picture.size)}, but its mask {path} has {size_of(planes.shape)}"
        )
    if mask.alpha is not None and not planes.any():  # black strokes on a transparent layer
        opacity = mask.alpha.reshape(mask.size).astype(np.float64)
        planes = opacity.max() - opacity
    is_bright = planes > max(planes.max(), 0) / 2
    if is_bright.all() or not is_bright.any():
        return torch.zeros(picture.size, dtype=torch.bool)
    known = torch.from_numpy(is_bright != inverted)
    if missing := missing_if_inverted(known):
        advice = "leave out" if inverted else "pass"
        text.note(
            path, f"marks {missing:.0%} as missing: if those are the good, {advice} --invert-mask"
        )
    return (~known).expand(picture.size)


def _over_black(picture: Picture) -> np.ndarray:
    """`(frames, H, W, C)` in float64, and in the file's own units."""
    channels = picture.colour.astype(np.float64)
    if picture.alpha is not None and not picture.premultiplied:
        channels *= picture.alpha / picture.opaque()
    return channels.reshape(*picture.size, -1)
