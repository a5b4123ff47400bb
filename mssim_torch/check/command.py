"""The check as a command. It needs nothing but the base install."""

import argparse
import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

from mssim_torch.check import accuracy, speed, system, trials
from mssim_torch.check.report import Findings, markdown, quoted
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
    """Print the report, each part as it is known. The exit status is 1 if anything failed.

    After an illegal address every later call to CUDA raises, and the report matters most then.
    """
    if hasattr(sys.stdout, "reconfigure"):  # a redirected output on Windows cannot hold every sign
        sys.stdout.reconfigure(errors="backslashreplace")
    print(f"# mssim_torch on {device}", end="\n\n", flush=True)
    failures = []
    with _empty_caches():
        backends = system.backends_for(device)
        parts: dict[str, Callable[[], Findings]] = {
            "the system": partial(system.describe, device),
            "the errors": partial(accuracy.check, device, backends),
            "the trials": partial(trials.check, device),
            "the speed": partial(speed.measure, device, backends),
        }
        for name, find in parts.items():
            findings = _found(name, find, device)
            for paragraph in [*map(markdown, findings.tables), *findings.notes]:
                print(paragraph, end="\n\n", flush=True)
            failures += [f"- {failure}" for failure in findings.failures]
    print("\n".join(["**Failed:**\n", *failures]) if failures else "**Everything passed.**")
    return 1 if failures else 0


def _found(name: str, find: Callable[[], Findings], device: torch.device) -> Findings:
    """What a part found, even if the device fails as it is made current, or is left."""
    findings = Findings([])
    try:
        with _current(device):
            findings = find()
    except Exception as error:  # whatever it is, it belongs in the report
        findings.failures.append(f"checking {name} ended with {quoted(error)}")
    return findings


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
