"""Arguments that several commands share."""

import os
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mssim_torch._scores import SCORES
from mssim_torch.functional import checks
from mssim_torch.io.picture import FileError

if TYPE_CHECKING:
    Metric = Enum
else:
    Metric = Enum("Metric", {name: name for name in SCORES})

Metrics = Annotated[list[Metric] | None, typer.Option("--metric", "-m", help="May be repeated.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
Device = Annotated[str, typer.Option(help="cpu, cuda, cuda:1, mps, ...")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Range = Annotated[
    float | None,
    typer.Option(
        help="The value of white in float or signed files, or in 16-bit ones if above 255."
    ),
]


def metric_names(metrics: list[Metric] | None, *default: str) -> list[str]:
    return list(dict.fromkeys([metric.value for metric in metrics] if metrics else default))


def check_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None:
            checks.number("--" + name.replace("_", "-"), value)


def check_exists(*paths: Path | None) -> None:
    for path in paths:
        if path is not None and not path.exists():
            raise FileError(path, "no such file or folder")


def check_free(path: Path, overwrite: bool) -> None:
    """Fail before the work is done. Writing checks again."""
    if path.is_dir():
        raise FileError(path, "is a folder, and a file name is needed")
    if os.path.lexists(path) and not overwrite:
        raise FileError(path, "already exists: pass --overwrite to replace it")
