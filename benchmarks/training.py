"""Two traps in training.

A network of three layers learns to remove noise of σ 0.1 from 32×32 patches of three colour
photographs, with Adam. For each seed, all losses get the same weights, patches and noise. PSNR is
that of a fourth photograph. A channel is *negated* if its mean is below 0 at the end.
"""

from functools import cache
from itertools import product
from statistics import median

import pytorch_msssim
import torch
from skimage import data
from torch import Tensor, nn

from benchmarks.harness import Report
from mssim_torch import L1SSIMLoss, SSIMLoss
from mssim_torch.check.report import Table
from mssim_torch.check.timing import Loss

_NOISE = 0.1
_STEPS = 300


@cache
def _photograph(name: str) -> Tensor:
    return torch.from_numpy(getattr(data, name)()[::2, ::2]).permute(2, 0, 1) / 255


@cache
def _patches() -> Tensor:
    photographs = map(_photograph, ("astronaut", "chelsea", "rocket"))
    grids = [each.unfold(1, 32, 8).unfold(2, 32, 8) for each in photographs]
    return torch.cat([grid.flatten(1, 2).transpose(0, 1) for grid in grids])


def _denoised(
    loss: Loss, seed: int, is_residual: bool, in_bfloat16: bool = False, like_he: bool = False
) -> Tensor:
    """The fourth photograph, by a network that was trained with that loss."""
    torch.manual_seed(seed)
    first, second, last = (nn.Conv2d(a, b, 3, padding=1) for a, b in ((3, 16), (16, 16), (16, 3)))
    for layer in (first, second, last) if like_he else ():
        nn.init.kaiming_normal_(layer.weight)
    layers = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)

    def network(clean: Tensor) -> Tensor:
        noisy = clean + _NOISE * torch.randn_like(clean)
        return noisy - layers(noisy - 0.5) if is_residual else layers(noisy)

    optimiser = torch.optim.Adam(layers.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=_STEPS)
    for _ in range(_STEPS):
        clean = _patches()[torch.randint(len(_patches()), (8,))]
        with torch.autocast("cpu", torch.bfloat16, enabled=in_bfloat16):
            value = loss(network(clean), clean)
        optimiser.zero_grad()
        value.backward()
        optimiser.step()
        schedule.step()
    return network(_photograph("coffee")).detach()


def _psnr(image: Tensor) -> float:
    return float(-10 * (image - _photograph("coffee")).square().mean().log10())


def _summary(images: list[Tensor]) -> dict[str, float]:
    scores = [_psnr(image) for image in images]
    return {"median, dB": median(scores), "worst, dB": min(scores), "best, dB": max(scores)}


def under_autocast() -> Table:
    losses: dict[str, Loss] = {
        "SSIMLoss": SSIMLoss(data_range=1),
        "pytorch-msssim": lambda x, y: 1 - pytorch_msssim.ssim(x, y, data_range=1),
    }
    rows = []
    for name, loss in losses.items():
        for precision in ("float32", "bfloat16"):
            images = [_denoised(loss, seed, True, precision == "bfloat16") for seed in range(3)]
            rows.append({"loss": name, "autocast": precision, **_summary(images)})
    return Table("The network predicts the noise, and the loss is inside autocast; 3 seeds", rows)


def negated_channels() -> Table:
    rows = []
    for start, loss in product(("torch's", "He's"), (SSIMLoss, L1SSIMLoss)):
        like_he = start == "He's"
        images = [_denoised(loss(data_range=1), seed, False, like_he=like_he) for seed in range(8)]
        negated = sum(bool((image.mean((1, 2)) < 0).any()) for image in images)
        case = {"loss": loss.__name__, "initial weights": start}
        rows.append({**case, "runs with one": negated, **_summary(images)})
    return Table("Negated channels, where the network predicts the image itself; 8 seeds", rows)


def run() -> Report:
    return Report([under_autocast(), negated_channels()])
