"""The `mssim` command."""

import sys

from mssim_torch._extras import needs_extra


def main() -> None:
    try:
        with needs_extra("cli"):
            from mssim_torch.cli.app import app

            app(prog_name="mssim")
    except ModuleNotFoundError as error:
        sys.exit(f"error: {error}")
