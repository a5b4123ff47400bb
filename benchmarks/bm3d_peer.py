"""The bm3d package. It is slow, so its results are kept in `build`."""

import hashlib
from importlib.metadata import version
from pathlib import Path

import bm3d
import torch
from torch import Tensor


def denoise_anew(noisy: Tensor, noise_std: float) -> Tensor:
    """With its defaults, for `(C, H, W)`."""
    if len(noisy) == 1:
        return torch.tensor(bm3d.bm3d(noisy[0].numpy(), noise_std))[None]
    return torch.tensor(bm3d.bm3d_rgb(noisy.movedim(0, -1).numpy(), noise_std)).movedim(-1, 0)


def denoise(noisy: Tensor, noise_std: float) -> Tensor:
    digest = hashlib.sha256(noisy.numpy().tobytes()).hexdigest()[:16]
    kept = Path("build") / f"bm3d-{version('bm3d')}" / f"{digest}-{noise_std}.pt"
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        torch.save(denoise_anew(noisy, noise_std).float(), kept)
    return torch.load(kept)
