"""The list of commands, and what they do with an error."""

import logging
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from mssim_torch import __version__
from mssim_torch.cli import commands, text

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


for _command in commands.ALL:
    app.command()(_guarded(_command))
