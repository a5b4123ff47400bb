"""`mssim info`."""

import torch

from mssim_torch.check.system import versions
from mssim_torch.functional.ssim import ssim
from mssim_torch.runtime import operations
from mssim_torch.runtime.devices import available_devices
from mssim_torch.runtime.errors import UnavailableError
from mssim_torch.runtime.gpu import verify


def show() -> None:
    """Print the versions, the devices, and whether each backend works."""
    devices = available_devices()
    gpus = [device for device in devices if device.startswith("cuda")]
    facts = {
        **versions(),
        "devices": ", ".join(devices),
        **_cpu_facts(),
        "backend eager": _trial("eager", "cpu"),
        "backend numba": _trial("numba", "cpu"),
        "backend triton": _trial("triton", gpus[0]) if gpus else "no GPU" + verify.advice(),
        "backend metal": _trial("metal", "mps") if "mps" in devices else "no Apple GPU",
    }
    for name, value in facts.items():
        print(f"{name:16}{value}")


def _cpu_facts() -> dict[str, str]:
    """Whose threads the CPU kernels run on, and where their compiled code is kept."""
    count = torch.get_num_threads()
    try:
        launch = operations.load("mssim_torch.runtime.cpu.launch")
        cache = operations.load("mssim_torch.runtime.cpu.cache")
    except UnavailableError:  # the backend's own line says why
        return {"threads": f"{count}, torch's own", "cache": "none"}
    whose = "torch's own" if launch.uses_torchs_threads() else "Python's"
    return {"threads": f"{count}, {whose}", "cache": str(cache.cache_folders())}


def _trial(backend: str, device: str) -> str:
    image = torch.ones(16, 16, device=device)
    try:
        ssim(image, image, backend=backend)
    except RuntimeError as error:
        return str(error)
    return f"works on {device}"
