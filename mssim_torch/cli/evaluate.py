"""`mssim evaluate`."""

import io
from pathlib import Path
from typing import Annotated

import typer

from mssim_torch._files import write_atomically
from mssim_torch.cli import arguments as shared
from mssim_torch.cli import text
from mssim_torch.cli.jobs import choose_device, progress_bar
from mssim_torch.io.picture import FileError


def evaluate(
    database: Annotated[
        Path,
        typer.Argument(
            help="A TID2008 or TID2013 folder, or a CSV of reference, distorted, score."
        ),
    ],
    metric: shared.Metrics = None,
    downsample: Annotated[bool, typer.Option(help="As Wang's ssim.m does.")] = True,
    plot: Annotated[
        Path | None, typer.Option(help="Write a scatter plot: .png, .pdf or .svg.")
    ] = None,
    resamples: Annotated[int, typer.Option(min=0, help="For the 95% bootstrap intervals.")] = 1000,
    encoding: Annotated[
        str | None, typer.Option(help="If not UTF-8 or UTF-16, such as cp1252.")
    ] = None,
    as_json: shared.Json = False,
    as_csv: shared.Csv = False,
    data_range: shared.Range = None,
    device: shared.Device = "cpu",
    overwrite: shared.Overwrite = False,
) -> None:
    """Correlate metrics with opinion scores. The defaults are ssim, ssim-rho and ssim-cos."""
    from mssim_torch.evaluate import study  # SciPy would slow every other command's start
    from mssim_torch.evaluate.agreement import COEFFICIENTS

    names, form = (
        shared.metric_names(metric, *study.DEFAULT_METRICS),
        text.output_format(as_json, as_csv),
    )
    shared.check_positive(data_range=data_range)
    shared.check_exists(database)
    if plot:
        shared.check_free(plot, overwrite)
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise FileError(plot, "needs one of the extensions .png, .pdf, .svg")
    with progress_bar("scoring") as update:
        result = study.evaluate(
            database,
            metrics=names,
            downsample=downsample,
            data_range=data_range,
            encoding=encoding,
            device=choose_device(device),
            progress=update,
        )
    rows = []
    for kind in [None, *sorted(set(result.distortions.tolist()) - {""})]:
        for name in names:
            found = result.agreement(name, kind, resamples=resamples)
            row: text.Row = {"metric": name, "distortion": kind or "all", "pairs": found.pairs}
            for key in COEFFICIENTS:
                value, (low, high) = getattr(found, key), found.intervals[key]
                if form == "table":
                    row[key] = (
                        f"{value:.3f} ({low:.3f} to {high:.3f})" if resamples else f"{value:.3f}"
                    )
                else:
                    row |= {key: value, f"{key}_low": low, f"{key}_high": high}
            rows.append(row)
    text.print_rows(rows, list(rows[0]), form)
    if plot:
        file = io.BytesIO()
        result.plot().savefig(file, format=plot.suffix[1:].lower())
        write_atomically(plot, file.getvalue(), overwrite)
