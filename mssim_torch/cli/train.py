"""`mssim train-dictionary`."""

from pathlib import Path
from typing import Annotated

import typer
from torch import Tensor

from mssim_torch import restore
from mssim_torch._extras import needs_extra
from mssim_torch.cli import arguments as shared
from mssim_torch.cli import text
from mssim_torch.cli.jobs import progress_bar
from mssim_torch.io.folders import images_in
from mssim_torch.io.picture import Picture
from mssim_torch.io.read import read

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


def train_dictionary(
    output: Annotated[Path, typer.Argument(help="The file to write, such as x2.npz.")],
    images: Annotated[
        list[Path] | None,
        typer.Argument(help="Files or folders; by default scikit-image's photographs."),
    ] = None,
    scale: Annotated[int, typer.Option(min=2, max=4)] = 2,
    atoms: Annotated[int, typer.Option(min=1)] = 1024,
    patches: Annotated[int, typer.Option(min=1)] = 400_000,
    iterations: Annotated[int, typer.Option(min=1)] = 20,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    data_range: shared.Range = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Learn dictionaries for `upscale` from sharp images."""
    shared.check_positive(data_range=data_range)
    shared.check_exists(*images or [])
    shared.check_free(output, overwrite)
    paths = [
        file for path in images or [] for file in (images_in(path) if path.is_dir() else [path])
    ]
    planes = [] if paths else _bundled()
    for path in paths:
        try:
            planes.append(read(path, data_range).tensor().mean(0))
        except text.USER_ERRORS as error:
            text.report(error)
    with progress_bar("learning") as update:
        model = restore.train_dictionaries(
            planes,
            scale,
            atoms=atoms,
            patches=patches,
            iterations=iterations,
            data_range=1,
            seed=seed,
            progress=update,
        )
    model.save(output, overwrite=overwrite)
    print(text.printable(f"wrote {output}"))
    if len(planes) < len(paths):
        raise typer.Exit(1)


def _bundled() -> list[Tensor]:
    with needs_extra("examples"):
        from skimage import data

    photographs = [getattr(data, name)() for name in _FREE_PHOTOGRAPHS]
    return [Picture(p.reshape(*p.shape[:2], -1), peak=255).tensor() for p in photographs]
