"""The `mssim` command."""

import gc
import signal
import sys

from mssim_torch._extras import needs_extra


class _Terminated(BaseException):
    """It carries a signal's number out through every `finally`, so that no draft is left behind."""


def _terminate(number: int, _: object) -> None:
    raise _Terminated(number)


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a pipe on Windows holds only its code page's signs
        sys.stdout.reconfigure(errors="backslashreplace")
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) is signal.SIG_DFL:  # `nohup` must keep its say
            signal.signal(number, _terminate)
    try:
        with needs_extra("cli"):
            from mssim_torch.cli.app import app

            app(prog_name="mssim")
    except _Terminated as termination:
        (number,) = termination.args
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    except ModuleNotFoundError as error:
        if sys.argv[1:2] == ["check"]:  # the one command that needs no extra
            from mssim_torch.check import command

            sys.exit(command.main(sys.argv[2:]))
        sys.exit(f"error: {error}")
    finally:
        gc.freeze()  # a last search of torch's objects for garbage would take half a second
