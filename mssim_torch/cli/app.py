"""The list of commands, and what they do with an error."""

import logging
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

from mssim_torch.cli import compare, evaluate, info, restore, text, train

app = typer.Typer(
    help="Compare and restore images with SSIM.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        for decoder in ("tifffile", "imagecodecs", "PIL"):  # their errors arrive as exceptions too
            logging.getLogger(decoder).setLevel(logging.CRITICAL)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            command(**arguments)
        except BrokenPipeError:
            raise  # Typer ends quietly
        except text.USER_ERRORS as error:
            text.report(error)
            raise typer.Exit(1) from None

    return run


for _command in (
    compare.compare,
    restore.denoise,
    restore.deblur,
    restore.upscale,
    train.train_dictionary,
    evaluate.evaluate,
    info.info,
):
    app.command()(_guarded(_command))
