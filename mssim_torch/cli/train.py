"""`mssim train-dictionary`."""

from pathlib import Path
from typing import Any

import typer
from torch import Tensor

from mssim_torch import restore
from mssim_torch._extras import needs_extra
from mssim_torch.cli import paths, text
from mssim_torch.cli.frames import Frame
from mssim_torch.cli.jobs import progress_bar
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.runtime.tensors import CPU

# Those that scikit-image bundles and marks as public domain or CC0.
_FREE_PHOTOGRAPHS = (
    "astronaut",
    "camera",
    "chelsea",
    "coffee",
    "rocket",
    "brick",
    "gravel",
    "text",
)


def train(
    output: Path, sources: list[Path], data_range: float | None, overwrite: bool, **learning: Any
) -> None:
    """Learn dictionaries from the sources in grey, or with none, from the bundled photographs."""
    check_numbers(data_range=data_range)
    paths.check_exists(*sources)
    paths.check_free(output, overwrite)
    planes = [] if sources else _bundled()
    errors = list[Exception]()
    for source in sources:
        listing = paths.listed(source) if source.is_dir() else None
        errors += listing.unreadable if listing else []
        for path in listing.images if listing else [source]:
            try:
                stills = paths.opened(path, data_range).frames()
                planes += [Frame.of(each, CPU).image.mean(0) for each in stills]
            except FileError as error:
                errors.append(error)
    for each in errors:
        text.report(each)
    with progress_bar("learning") as update:
        model = restore.train_dictionaries(planes, data_range=1, progress=update, **learning)
    model.save(output, overwrite=overwrite)
    print(text.printable(f"wrote {output}"))
    if errors:
        raise typer.Exit(1)


def _bundled() -> list[Tensor]:
    with needs_extra("examples"):
        from skimage import data

    photographs = [getattr(data, name)() for name in _FREE_PHOTOGRAPHS]
    return [Picture(p.reshape(*p.shape[:2], -1), peak=255).tensor() for p in photographs]
