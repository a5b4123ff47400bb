"""`mssim denoise`, `deblur` and `upscale`."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Annotated, NamedTuple

import typer
from torch import Tensor

from mssim_torch import restore
from mssim_torch._scores import SCORES, comparable
from mssim_torch.cli import arguments as shared
from mssim_torch.cli import text
from mssim_torch.cli.jobs import Advance, choose_device, run_jobs
from mssim_torch.functional import checks
from mssim_torch.io.folders import images_in, namesake
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import MOST_PIXELS, read
from mssim_torch.io.write import check_format, write
from mssim_torch.restore.deblur import deblur_gaussian
from mssim_torch.restore.noise.estimate import model_of
from mssim_torch.restore.noise.model import NoiseModel, white_noise

Input = Annotated[Path, typer.Argument(help="A file or a folder.")]
Output = Annotated[Path, typer.Argument(help="A file, whose extension is its format, or a folder.")]
Reference = Annotated[Path | None, typer.Option(help="A clean file or folder to score against.")]
Noise = Annotated[
    float | None,
    typer.Option(help="Of white noise, in the file's units. Estimated if absent."),
]
NoiseFrom = Annotated[
    Path | None, typer.Option(help="Estimate the noise once, from this file, for all inputs.")
]
Strength = Annotated[float, typer.Option(help="Above 1 smooths more.")]


class Method(Enum):
    tv = "tv"
    sparse = "sparse"


class _Source(NamedTuple):
    path: Path
    image: Tensor  # in 0-1
    peak: float  # the file's value of white


def _noise_finder(
    noise_std: float | None, noise_from: Path | None, data_range: float | None, blur: float = 0
) -> Callable[[_Source], NoiseModel]:
    def estimate(source: _Source) -> NoiseModel:
        model = model_of(source.image[None], blur)
        text.say(f"{source.path}: {model.scaled(source.peak)}")
        return model

    if noise_std is not None:
        if noise_from:
            raise ValueError("pass --noise-std or --noise-from, not both")
        return lambda source: white_noise([noise_std / source.peak] * len(source.image))
    if noise_from is None:
        return estimate
    picture = read(noise_from, data_range)
    model = estimate(_Source(noise_from, picture.tensor(), picture.peak))
    return lambda _: model


@dataclass(frozen=True)
class _Files:
    input: Path
    output: Path
    reference: Path | None
    data_range: float | None
    device: str
    overwrite: bool

    def jobs(self) -> list[tuple[Path, Path]]:
        shared.check_positive(data_range=self.data_range)
        shared.check_exists(self.input, self.reference)
        if not self.input.is_dir():
            return [
                (self.input, self.output / self.input.name if self.output.is_dir() else self.output)
            ]
        for path in (self.output, self.reference):
            if path and path.exists() and not path.is_dir():
                raise FileError(path, f"must be a folder, since {self.input} is one")
        return [
            (path, self.output / path.relative_to(self.input))
            for path in images_in(self.input, self.output)
        ]

    def process(self, title: str, method: Callable[[_Source, Advance], Tensor]) -> None:
        jobs, device = self.jobs(), choose_device(self.device)
        find_reference = (
            namesake(self.reference) if self.reference and self.reference.is_dir() else None
        )

        def work(job: tuple[Path, Path], advance: Advance) -> text.Row:
            source, target = job
            shared.check_free(target, self.overwrite)
            picture, row = (
                read(source, self.data_range),
                {"input": str(source), "output": str(target)},
            )
            check_format(target, picture)
            name = source.relative_to(self.input) if self.input.is_dir() else Path(source.name)
            clean_path = find_reference(name, source) if find_reference else self.reference
            clean = read(clean_path, self.data_range).tensor(device) if clean_path else None
            image = picture.tensor(device)
            try:
                picture = picture.with_tensor(method(_Source(source, image, picture.peak), advance))
            except ValueError as error:
                raise FileError(source, str(error)) from None
            scores = {}
            if clean is not None and clean_path:
                result = picture.tensor(device)
                stages = {" before": image} if image.shape == result.shape else {}
                for metric in ("ssim", "psnr"):
                    for when, shown in {**stages, " after": result}.items():
                        scores[metric + when] = SCORES[metric](
                            *comparable(shown, clean, target, clean_path), False
                        ).item()
            write(target, picture, self.overwrite)
            return {**row, **scores}

        run_jobs(
            title,
            jobs,
            work,
            lambda rows: text.print_rows(rows, list(rows[0] if rows else []), "table"),
        )


def denoise(
    input: Input,
    output: Output,
    method: Annotated[Method, typer.Option(help="sparse is better and slower.")] = Method.tv,
    noise_std: Noise = None,
    noise_from: NoiseFrom = None,
    strength: Strength = 1.0,
    reference: Reference = None,
    data_range: shared.Range = None,
    device: shared.Device = "cpu",
    overwrite: shared.Overwrite = False,
) -> None:
    """Remove noise from a file or a folder."""
    shared.check_positive(noise_std=noise_std, strength=strength)
    noise_of = _noise_finder(noise_std, noise_from, data_range)

    def run(source: _Source, advance: Advance) -> Tensor:
        model = noise_of(source)
        if method is Method.sparse:
            return restore.denoise_sparse(
                source.image, noise_model=model.scaled(strength), data_range=1, progress=advance
            )
        return restore.denoise_tv(
            source.image, noise_model=model, strength=strength, data_range=1, progress=advance
        )

    _Files(input, output, reference, data_range, device, overwrite).process("denoising", run)


def deblur(
    input: Input,
    output: Output,
    sigma: Annotated[float, typer.Option(max=50, help="The Gaussian blur's σ, in pixels.")] = 1.5,
    noise_std: Noise = None,
    noise_from: NoiseFrom = None,
    strength: Strength = 1.0,
    reference: Reference = None,
    data_range: shared.Range = None,
    device: shared.Device = "cpu",
    overwrite: shared.Overwrite = False,
) -> None:
    """Undo a Gaussian blur in a file or a folder."""
    shared.check_positive(sigma=sigma, noise_std=noise_std, strength=strength)
    noise_of = _noise_finder(noise_std, noise_from, data_range, blur=sigma)

    def run(source: _Source, advance: Advance) -> Tensor:
        return deblur_gaussian(source.image, sigma, noise_of(source), strength, advance)

    _Files(input, output, reference, data_range, device, overwrite).process("deblurring", run)


def upscale(
    input: Input,
    output: Output,
    scale: Annotated[
        int | None, typer.Option(help="2, 3 or 4; by default the dictionary's, or 2.")
    ] = None,
    dictionary: Annotated[Path | None, typer.Option(help="A file from train-dictionary.")] = None,
    reference: Reference = None,
    data_range: shared.Range = None,
    device: shared.Device = "cpu",
    overwrite: shared.Overwrite = False,
) -> None:
    """Enlarge a file or a folder."""
    model = restore.Dictionaries.load(dictionary) if dictionary else None
    factor = scale if scale is not None else model.scale if model else 2
    checks.one_of("--scale", factor, [model.scale] if model else (2, 3, 4))

    def run(source: _Source, advance: Advance) -> Tensor:
        if (pixels := source.image[0].numel() * factor**2) > MOST_PIXELS:
            raise ValueError(f"would grow to {pixels:,} pixels, and the limit is {MOST_PIXELS:,}")
        return restore.upscale_sparse(
            source.image, factor, dictionaries=model, data_range=1, progress=advance
        )

    _Files(input, output, reference, data_range, device, overwrite).process("upscaling", run)
