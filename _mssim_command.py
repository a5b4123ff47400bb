"""Where the `mssim` command starts. That this module is loaded tells the package who imports it."""


def main() -> None:
    from mssim_torch import cli

    cli.main()
