"""The commands' arguments. Their work is imported when it is run, so that help needs no torch."""

import logging
from collections.abc import Callable
from enum import Enum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mssim_torch import __version__
from mssim_torch.cli import text
from mssim_torch.cli.limits import MOST_ATOMS, MOST_RESAMPLES


class Metric(Enum):
    ssim = "ssim"
    ms_ssim = "ms-ssim"
    ssim_rho = "ssim-rho"
    ssim_cos = "ssim-cos"
    cw_ssim = "cw-ssim"
    weber = "weber"
    psnr = "psnr"
    ssim_worst = "ssim-worst"


class Convention(Enum):
    ffmpeg = "ffmpeg"
    matlab = "matlab"
    skimage = "skimage"


class Method(Enum):
    tv = "tv"
    sparse = "sparse"


class Background(Enum):
    black = "black"
    white = "white"


Metrics = Annotated[list[Metric] | None, Option("--metric", "-m", help="May be repeated.")]
Methods = Annotated[Method, Option(help="sparse is better and slower.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]
Device = Annotated[str, Option(help="cpu, cuda, cuda:1, mps, ...")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Range = Annotated[float | None, Option(help="The value of white, such as 4095 for 12 bits.")]
Input = Annotated[Path, Argument(help="A file or a folder.")]
Output = Annotated[Path, Argument(help="A file, whose extension is its format, or a folder.")]
Reference = Annotated[Path | None, Option(help="A clean file or folder to score against.")]
Noise = Annotated[
    float | None, Option(help="Of white noise, in the file's units. Estimated if absent.")
]
StatedNoise = Annotated[
    float | None, Option(help="Of white noise to remove too, in the file's units.")
]
NoiseFrom = Annotated[Path | None, Option(help="Estimate the noise once, from this file.")]
Gain = Annotated[
    float | None, Option(help="What one photon adds to a linear file's value. It states the noise.")
]
ReadNoise = Annotated[float, Option(help="With --gain: the sigma in the dark.")]
BlackLevel = Annotated[float, Option(help="With --gain: the value of no light.")]
Mosaic = Annotated[bool | None, Option(help="Whether it is a raw Bayer image. Detected if absent.")]
Volume = Annotated[bool, Option("--volume", help="Restore a stack in 3-D.")]
KeepOutliers = Annotated[
    bool, Option("--keep-outliers", help="Do not replace hot pixels and salt and pepper.")
]
Strength = Annotated[float, Option(help="Above 1 smooths more.")]
SkipExisting = Annotated[bool, Option("--skip-existing", help="Pass over files that are done.")]
Format = Annotated[str | None, Option(help="For files written into a folder, such as png or tif.")]


def _names(metrics: list[Metric] | None, *default: str) -> list[str]:
    return list(dict.fromkeys([metric.value for metric in metrics] if metrics else default))


def compare(
    reference: Input,
    distorted: Annotated[Path, Argument(help="A file, or a folder of them.")],
    metric: Metrics = None,
    as_json: Json = False,
    as_csv: Csv = False,
    convention: Annotated[
        Convention | None, Option("--as", help="Compute ssim as that program does.")
    ] = None,
    per_frame: Annotated[bool, Option("--per-frame", help="Print a row for each frame.")] = False,
    plot: Annotated[
        Path | None, Option(help="Write a chart of score against time: .png, .pdf or .svg.")
    ] = None,
    map_file: Annotated[
        Path | None, Option("--map", help="Write a heat map of SSIM, or its values to a .npy.")
    ] = None,
    colour_scale: Annotated[
        bool, Option("--colour-scale", "--color-scale", help="Draw one under the heat map.")
    ] = False,
    downsample: Annotated[bool, Option("--downsample", help="As Wang's ssim.m does.")] = False,
    luma: Annotated[
        bool, Option("--luma", help="Score BT.601's Y in 16-235, as upscaling papers do.")
    ] = False,
    crop: Annotated[int, Option(min=0, help="Leave out this many pixels at each side.")] = 0,
    volume: Annotated[bool, Option("--volume", help="Score a stack in 3-D.")] = False,
    background: Annotated[
        Background | None, Option(help="To lay transparent images on; by default both.")
    ] = None,
    suffix: Annotated[
        str, Option(help="Take this off the second folder's names, such as _x4.")
    ] = "",
    fail_below: Annotated[
        float | None, Option(help="Exit with 3 if a pair's first metric is below this.")
    ] = None,
    data_range: Range = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
) -> None:
    """Score images or videos: two files, two folders, or a folder against one file.

    The default metric is ssim. Beside a video, a folder of images holds its frames.
    """
    from mssim_torch._file_metrics import windows
    from mssim_torch.cli.charts import Chart, HeatMap
    from mssim_torch.cli.compare import Comparison, view_for
    from mssim_torch.cli.report import Report

    if colour_scale and not map_file:
        raise ValueError("--colour-scale needs --map")
    comparison = Comparison(
        names=_names(metric, "ssim"),
        view=view_for(device, luma, crop, volume, background.value if background else None),
        method=windows.Method(downsample, convention.value if convention else None),
        data_range=data_range,
        heat_map=HeatMap(map_file, colour_scale, overwrite) if map_file else None,
        suffix=suffix,
    )
    chart = Chart(plot, overwrite) if plot else None
    report = Report(text.output_format(as_json, as_csv), per_frame, chart, fail_below)
    comparison.run(reference, distorted, report)


def denoise(
    input: Input,
    output: Output,
    method: Methods = Method.tv,
    volume: Volume = False,
    mosaic: Mosaic = None,
    noise_std: Noise = None,
    noise_from: NoiseFrom = None,
    gain: Gain = None,
    read_noise: ReadNoise = 0.0,
    black_level: BlackLevel = 0.0,
    keep_outliers: KeepOutliers = False,
    strength: Strength = 1.0,
    reference: Reference = None,
    data_range: Range = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip_existing: SkipExisting = False,
    format: Format = None,
) -> None:
    """Remove noise from a file or a folder."""
    from mssim_torch.cli import restore

    files = restore.Files(
        input, output, reference, data_range, device, overwrite, skip_existing, format
    )
    noise = restore.Noise(
        noise_std, noise_from, gain, read_noise, black_level, keep_outliers, mosaic
    )
    restore.denoise(files, method.value, noise, strength, volume)


def deblur(
    input: Input,
    output: Output,
    sigma: Annotated[
        str | None,
        Option(help="A Gaussian's, in pixels, or for a volume as 3,1,1; 1.5 by default."),
    ] = None,
    kernel: Annotated[
        Path | None, Option(help="Any other blur: an image or .npy of one bright point under it.")
    ] = None,
    method: Methods = Method.tv,
    volume: Volume = False,
    linear: Annotated[
        bool, Option("--linear", help="Undo sRGB's curve first, and redo it.")
    ] = False,
    noise_std: Noise = None,
    noise_from: NoiseFrom = None,
    gain: Gain = None,
    read_noise: ReadNoise = 0.0,
    black_level: BlackLevel = 0.0,
    keep_outliers: KeepOutliers = False,
    strength: Strength = 1.0,
    reference: Reference = None,
    data_range: Range = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip_existing: SkipExisting = False,
    format: Format = None,
) -> None:
    """Undo a known blur in a file or a folder."""
    from mssim_torch.cli import restore

    files = restore.Files(
        input, output, reference, data_range, device, overwrite, skip_existing, format
    )
    noise = restore.Noise(noise_std, noise_from, gain, read_noise, black_level, keep_outliers)
    restore.deblur(
        files, method.value, restore.Blurring(sigma, kernel, volume, linear), noise, strength
    )


def inpaint(
    input: Input,
    output: Output,
    mask: Annotated[
        Path | None, Option(help="A file or folder: white where known, black where missing.")
    ] = None,
    invert_mask: Annotated[bool, Option("--invert-mask", help="White is missing.")] = False,
    noise_std: StatedNoise = None,
    noise_from: NoiseFrom = None,
    gain: Gain = None,
    read_noise: ReadNoise = 0.0,
    black_level: BlackLevel = 0.0,
    reference: Reference = None,
    data_range: Range = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip_existing: SkipExisting = False,
    format: Format = None,
) -> None:
    """Fill in the pixels that a mask marks as missing, and those that are NaN."""
    from mssim_torch.cli import restore

    files = restore.Files(
        input, output, reference, data_range, device, overwrite, skip_existing, format
    )
    noise = restore.Noise(noise_std, noise_from, gain, read_noise, black_level)
    restore.inpaint(files, mask, invert_mask, noise)


def upscale(
    input: Input,
    output: Output,
    scale: Annotated[
        int | None, Option(help="2, 3 or 4; by default the dictionary's, or 2.")
    ] = None,
    dictionary: Annotated[Path | None, Option(help="A file from train-dictionary.")] = None,
    quick: Annotated[bool, Option("--quick", help="Up to twice as fast, and softer.")] = False,
    noise_std: StatedNoise = None,
    noise_from: NoiseFrom = None,
    gain: Gain = None,
    read_noise: ReadNoise = 0.0,
    black_level: BlackLevel = 0.0,
    reference: Reference = None,
    data_range: Range = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
    skip_existing: SkipExisting = False,
    format: Format = None,
) -> None:
    """Enlarge a file or a folder."""
    from mssim_torch.cli import restore

    files = restore.Files(
        input, output, reference, data_range, device, overwrite, skip_existing, format
    )
    noise = restore.Noise(noise_std, noise_from, gain, read_noise, black_level)
    restore.upscale(files, scale, dictionary, quick, noise)


def train_dictionary(
    output: Annotated[Path, Argument(help="The file to write, such as x2.npz.")],
    images: Annotated[
        list[Path] | None, Argument(help="Files or folders; by default scikit-image's photographs.")
    ] = None,
    scale: Annotated[int, Option(min=2, max=4, help="The factor to enlarge by.")] = 2,
    atoms: Annotated[int, Option(min=1, max=MOST_ATOMS, help="The dictionary's size.")] = 1024,
    patches: Annotated[int, Option(min=1, help="The most examples to learn from.")] = 400_000,
    iterations: Annotated[int, Option(min=1, help="Rounds of K-SVD.")] = 20,
    seed: Annotated[int, Option(min=0, max=2**64 - 1, help="For drawing the examples.")] = 0,
    data_range: Range = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn dictionaries for `upscale` from sharp images."""
    from mssim_torch.cli.train import train

    learning = {"scale": scale, "atoms": atoms, "patches": patches, "iterations": iterations}
    train(output, images or [], data_range, overwrite, seed=seed, **learning)


def evaluate(
    database: Annotated[
        Path, Argument(help="A TID or KADID-10k folder, or a CSV of reference, distorted, score.")
    ],
    metric: Metrics = None,
    downsample: Annotated[bool, Option(help="As Wang's ssim.m does.")] = True,
    plot: Annotated[Path | None, Option(help="Write a scatter plot: .png, .pdf or .svg.")] = None,
    resamples: Annotated[
        int, Option(min=0, max=MOST_RESAMPLES, help="For the 95% bootstrap intervals.")
    ] = 1000,
    encoding: Annotated[str | None, Option(help="If not UTF-8 or UTF-16, such as cp1252.")] = None,
    reference_column: Annotated[str | None, Option(help="The one with the clean images.")] = None,
    distorted_column: Annotated[str | None, Option(help="The one with the rated images.")] = None,
    score_column: Annotated[str | None, Option(help="The one with the opinions.")] = None,
    distortion_column: Annotated[str | None, Option(help="The one to group pairs by.")] = None,
    reference_folder: Annotated[Path | None, Option(help="Where the clean images are.")] = None,
    distorted_folder: Annotated[Path | None, Option(help="Where the rated images are.")] = None,
    as_json: Json = False,
    as_csv: Csv = False,
    data_range: Range = None,
    device: Device = "cpu",
    overwrite: Overwrite = False,
) -> None:
    """Correlate metrics with opinion scores. The defaults are ssim, ssim-rho and ssim-cos."""
    from mssim_torch.cli.charts import Chart
    from mssim_torch.cli.evaluate import report
    from mssim_torch.evaluate.study import DEFAULT_METRICS

    columns = {"reference": reference_column, "distorted": distorted_column}
    columns |= {"score": score_column, "distortion": distortion_column}
    report(
        database,
        text.output_format(as_json, as_csv),
        resamples,
        Chart(plot, overwrite) if plot else None,
        device,
        metrics=_names(metric, *DEFAULT_METRICS),
        downsample=downsample,
        data_range=data_range,
        encoding=encoding,
        columns={column: name for column, name in columns.items() if name is not None},
        reference_folder=reference_folder,
        distorted_folder=distorted_folder,
    )


def info() -> None:
    """Show versions, backends and threads."""
    from mssim_torch.cli.info import show

    show()


def check(
    device: Annotated[
        str | None, Option(help="cpu, cuda, cuda:1, mps, ...; the first GPU by default.")
    ] = None,
) -> None:
    """Test and time the package on a device, and print a report."""
    from mssim_torch.check import command

    raise SystemExit(command.run(command.device_for(device)))


ALL = compare, denoise, deblur, inpaint, upscale, train_dictionary, evaluate, info, check


# The list of commands, and what they do with an error.

app = typer.Typer(
    help="Compare and restore images with SSIM.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mssim_torch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Those that come before a command."""


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """The command, ending on any error with one line and exit code 1."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        for decoder in ("tifffile", "imagecodecs", "PIL"):  # their errors arrive as exceptions too
            logging.getLogger(decoder).setLevel(logging.CRITICAL)
        try:
            command(**arguments)
        except BrokenPipeError:
            raise  # Typer ends quietly
        except Exception as error:
            text.report(error)
            raise typer.Exit(1) from None

    return run


for _command in ALL:
    app.command()(_guarded(_command))
