"""Run benchmark suites, and write each one's JSON, table and plot."""

import argparse
import importlib
import json
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import torch

from benchmarks.harness import Report, SkipError
from mssim_torch.check.report import markdown
from mssim_torch.check.system import processor

SUITES = [
    "loss",
    "accuracy",
    "variants",
    "avx2",
    "limit",
    "windows",
    "scaling",
    "cores",
    "gpu_code",
    "gpu_steps",
    "command",
    "video",
    "training",
    "perceptual",
    "total_variation",
    "sparse",
    "white_noise",
    "real_noise",
    "blind",
    "sensors",
    "volumes",
    "inverse",
    "real_blur",
    "upscaling",
    "restoring_cost",
]
GPU_SUITES = ["loss", "variants"]


def hardware(device: str) -> str:
    cpu = f"{processor()}, {torch.get_num_threads()} threads"
    chip = cpu if device == "cpu" else torch.cuda.get_device_name()
    return f"{chip}; torch {version('torch')}, Numba {version('numba')}"


def write(name: str, method: str, report: Report, device: str, folder: Path) -> None:
    title, _, method = method.strip().partition("\n\n")
    command = f"python -m benchmarks {name}" + ("" if device == "cpu" else f" --device {device}")
    parts = [f"# {title.rstrip('.')}", f"`{command}` on {hardware(device)}.", method, *report.notes]
    name = name if device == "cpu" else f"{name}-{device}"
    if report.figure:
        report.figure.savefig(folder / f"{name}.png", dpi=100)
        parts.append(f"![{title}]({name}.png)")
    text = "\n\n".join([*parts, *map(markdown, report.tables)]) + "\n"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    record = {"hardware": hardware(device), "tables": [asdict(table) for table in report.tables]}
    (folder / f"{name}.json").write_text(json.dumps(record, ensure_ascii=False) + "\n", "utf-8")
    print(text, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    arguments = parser.parse_args()
    offered = SUITES if arguments.device == "cpu" else GPU_SUITES
    if unknown := set(arguments.suites) - set(offered):
        parser.error(f"the suites for {arguments.device} are {offered}, got {sorted(unknown)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch sees none")
    sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows lacks some signs
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.suites or offered:
        suite = importlib.import_module(f"benchmarks.{name}")
        try:
            report = suite.run(arguments.device) if name in GPU_SUITES else suite.run()
        except SkipError as reason:
            print(f"skipped {name}: {reason}")
        else:
            write(name, suite.__doc__, report, arguments.device, arguments.out)


if __name__ == "__main__":
    main()
