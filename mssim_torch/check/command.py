"""The check as a command. It needs nothing but the base install."""

import argparse
import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence

import torch

from mssim_torch.check import accuracy, speed, system, trials
from mssim_torch.check.report import Findings, markdown
from mssim_torch.runtime.devices import available_devices, choose_device

_CACHES = ("NUMBA_CACHE_DIR", "TRITON_CACHE_DIR")


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m mssim_torch.check",
        description="Test and time the package on a device, and print a report in Markdown.",
    )
    parser.add_argument("--device", help="cpu, cuda, cuda:1, mps, ...; the first GPU by default")
    name = parser.parse_args(arguments).device
    try:
        device = device_for(name)
    except ValueError as error:
        parser.error(ascii(str(error))[1:-1])
    return run(device)


def device_for(name: str | None) -> torch.device:
    """The device of that name, or else the first that is not the CPU, or else the CPU."""
    cpu, *others = available_devices()
    return choose_device(name if name is not None else others[0] if others else cpu)


def run(device: torch.device) -> int:
    """Print the report. The exit status is 1 if anything failed."""
    with _empty_caches(), _current(device):
        backends = system.backends_for(device)
        parts = [
            system.describe(device),
            accuracy.check(device, backends),
            trials.check(device),
            speed.measure(device, backends),
        ]
    if hasattr(sys.stdout, "reconfigure"):  # a redirected output on Windows cannot hold every sign
        sys.stdout.reconfigure(errors="backslashreplace")
    print(_report(device, parts))
    return 1 if any(part.failures for part in parts) else 0


def _report(device: torch.device, parts: list[Findings]) -> str:
    failures = [f"- {failure}" for part in parts for failure in part.failures]
    verdict = "\n".join(["**Failed:**\n", *failures]) if failures else "**Everything passed.**"
    paragraphs = [f"# mssim_torch on {device}", verdict]
    for part in parts:
        paragraphs += [*map(markdown, part.tables), *part.notes]
    return "\n\n".join(paragraphs)


def _current(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Streams and events belong to the current GPU."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


@contextlib.contextmanager
def _empty_caches() -> Iterator[None]:
    """Make the first calls compile, unless the user has chosen a cache's folder."""
    unset = [name for name in _CACHES if name not in os.environ]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ.update(dict.fromkeys(unset, folder))
        try:
            yield
        finally:
            for name in unset:
                del os.environ[name]
