"""The devices that a command can be given."""

import os

import torch


def available_devices() -> list[str]:
    """The CPU comes first."""
    gpus = [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    intels = [f"xpu:{i}" for i in range(torch.xpu.device_count())]
    return ["cpu", *gpus, *intels, *(["mps"] if torch.backends.mps.is_available() else [])]


def choose_device(name: str) -> torch.device:
    """Plain "cuda" is this rank's own GPU."""
    try:
        device = torch.device(name)
        if name == "cuda":
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except Exception:  # torch raises several types, with pages of text
        known = ", ".join(available_devices())
        raise ValueError(f"--device {name} is not available: torch sees {known}") from None
    return device
