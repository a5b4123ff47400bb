"""`mssim compare`."""

from pathlib import Path
from typing import Annotated

import typer
from torch import Tensor

from mssim_torch._scores import SCORES, comparable, fitting_options, size_of
from mssim_torch.cli import arguments as shared
from mssim_torch.cli import text
from mssim_torch.cli.jobs import choose_device, run_jobs
from mssim_torch.functional.ssim import ssim_map
from mssim_torch.io.folders import pair_folders
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import write


def compare(
    reference: Annotated[Path, typer.Argument(help="A file or a folder.")],
    distorted: Annotated[Path, typer.Argument(help="A file, or a folder with the same names.")],
    metric: shared.Metrics = None,
    as_json: shared.Json = False,
    as_csv: shared.Csv = False,
    map_file: Annotated[
        Path | None,
        typer.Option("--map", help="Write a heat map of SSIM, or its values to a .npy."),
    ] = None,
    downsample: Annotated[
        bool, typer.Option("--downsample", help="As Wang's ssim.m does.")
    ] = False,
    data_range: shared.Range = None,
    device: shared.Device = "cpu",
    overwrite: shared.Overwrite = False,
) -> None:
    """Score two files, or the files of two folders. The default metric is ssim."""
    names, form = shared.metric_names(metric, "ssim"), text.output_format(as_json, as_csv)
    shared.check_positive(data_range=data_range)
    shared.check_exists(reference, distorted)
    if reference.is_dir() != distorted.is_dir():
        raise ValueError(f"{reference} and {distorted} must be two files or two folders")
    if map_file and reference.is_dir():
        raise ValueError("--map needs two files, got two folders")
    if map_file:
        shared.check_free(map_file, overwrite)
    chosen = choose_device(device)

    def work(pair: tuple[Path, Path], _: object) -> text.Row:
        y, x = (read(path, data_range).tensor(chosen) for path in pair)
        x, y = comparable(x, y, pair[1], pair[0])
        if min(x.shape[1:]) < 11 and any("ssim" in name for name in names):
            text.say(f"note: {pair[1]} is only {size_of(x)}, so the 11×11 window is cut to fit")
        try:
            scores = {name: SCORES[name](x, y, downsample).item() for name in names}
        except ValueError as error:
            raise FileError(pair[1], str(error)) from None
        if map_file:
            values = ssim_map(x, y, **fitting_options(x, downsample)).mean(0)
            write(map_file, _heat_map(values, map_file), overwrite)
        return {"reference": str(pair[0]), "distorted": str(pair[1]), **scores}

    def show(rows: list[text.Row]) -> None:
        if form == "table" and len(rows) > 1:
            means = {name: sum(row[name] for row in rows) / len(rows) for name in names}
            rows = [*rows, {"reference": f"mean of {len(rows)}", "distorted": "", **means}]
        text.print_rows(rows, ["reference", "distorted", *names], form)

    pairs = pair_folders(reference, distorted) if reference.is_dir() else [(reference, distorted)]
    run_jobs("comparing", pairs, work, show)


def _heat_map(values: Tensor, path: Path) -> Picture:
    """One pixel for each window, from dark purple at 0 and below to yellow at 1."""
    from matplotlib import colormaps

    array = values.cpu().numpy()
    if path.suffix.lower() == ".npy":
        return Picture(array[..., None])
    return Picture(colormaps["viridis"](array, bytes=True)[..., :3])
