"""The `mssim` command."""

import sys

from mssim_torch._extras import needs_extra


def main() -> None:
    try:
        with needs_extra("cli"):
            from mssim_torch.cli.app import app

            app(prog_name="mssim")
    except ModuleNotFoundError as error:
        if sys.argv[1:2] == ["check"]:  # the one command that needs no extra
            from mssim_torch.check import command

            sys.exit(command.main(sys.argv[2:]))
        sys.exit(f"error: {error}")
