"""Versions and hardware, and which backends can serve a device."""

import platform
from importlib import metadata
from pathlib import Path

import torch

import mssim_torch
from mssim_torch.check.report import Findings, Table, quoted
from mssim_torch.runtime import operations
from mssim_torch.runtime.gpu import verify


def versions() -> dict[str, str]:
    return {
        "mssim_torch": mssim_torch.__version__,
        "python": platform.python_version(),
        **{name: _version(name) for name in ("torch", "numpy", "numba", "triton")},
    }


def _version(package: str) -> str:
    """Triton goes by other names on Windows and with ROCm."""
    for name in (package, f"{package}-windows", f"{package}-rocm", f"pytorch-{package}-rocm"):
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return "not installed"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"


def backends_for(device: torch.device) -> list[str]:
    """Those that should work here, beginning with the one that "auto" picks."""
    usual = operations.usual_backend(torch.empty(0, device=device))
    kernel = [] if usual == "triton" and verify.missing() else [usual]
    return list(dict.fromkeys([*kernel, "eager", "numba"]))


def describe(device: torch.device) -> Findings:
    facts = {
        **versions(),
        "system": f"{platform.system()} {platform.mac_ver()[0]}".strip(),
        "processor": processor(),
        "threads": str(torch.get_num_threads()),
        "device": _gpu(device) if device.type == "cuda" else device.type,
    }
    rows = [{"what": name, "here": value} for name, value in facts.items()]
    remedy = verify.missing() if device.type == "cuda" else None
    notes = [f"The GPU kernels are left out: {quoted(remedy)}"] if remedy else []
    return Findings([Table("System", rows)], notes)


def _gpu(device: torch.device) -> str:
    gpu = torch.cuda.get_device_properties(device)
    if torch.version.hip:
        kind = f"{gpu.gcnArchName}, ROCm {torch.version.hip}"
    else:
        kind = f"sm_{gpu.major}{gpu.minor}, CUDA {torch.version.cuda}"
    size = f"{gpu.multi_processor_count} multiprocessors, {gpu.total_memory / 2**30:.0f} GiB"
    return f"{gpu.name}, {kind}, {size}, one of {torch.cuda.device_count()}"
