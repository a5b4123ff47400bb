"""Fit an image with coloured blobs by gradient descent, with the loss of Gaussian splatting.

python examples/fit_image.py --device cuda

It then times a whole step with this package's SSIM and with pytorch-msssim's.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pytorch_msssim
import torch
import torch.nn.functional as F
from PIL import Image
from skimage import data
from torch import Tensor, nn

# The one changed import. It was: from fused_ssim import fused_ssim
from mssim_torch.compat.fused_ssim import fused_ssim

SSIM_WEIGHT = 0.2
TIMED_STEPS = 20

Score = Callable[[Tensor, Tensor], Tensor]


class Blobs(nn.Module):
    """Gaussians along the axes, so that each is the product of a row and a column."""

    def __init__(self, count: int, side: int) -> None:
        super().__init__()
        self.side = side
        self.centres = nn.Parameter(torch.rand(2, count, 1))
        self.log_widths = nn.Parameter(torch.empty(2, count, 1).uniform_(-5, -2.5))
        self.colours = nn.Parameter(torch.zeros(3, count, 1))

    def forward(self) -> Tensor:
        places = torch.linspace(0, 1, self.side, device=self.colours.device)
        distances = (places - self.centres) / self.log_widths.exp()
        down, across = distances.square().clamp(max=30).neg().exp()  # no slow denormals
        return 0.5 + (down.T @ (self.colours * across))[None]


def step(blobs: Blobs, optimiser: torch.optim.Optimizer, target: Tensor, ssim: Score) -> float:
    """Returns the SSIM. Reading it also waits for a GPU, as timing needs."""
    image = blobs()
    score = ssim(image, target)
    loss = (1 - SSIM_WEIGHT) * F.l1_loss(image, target) + SSIM_WEIGHT * (1 - score)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    return score.item()


def print_times(take_step: Callable[[Score], float]) -> None:
    """The two take turns, so that a busy machine slows both alike."""
    contenders = {
        "mssim_torch": partial(fused_ssim, padding="valid"),  # the border that the peer has
        "pytorch-msssim": partial(pytorch_msssim.ssim, data_range=1),
    }
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(TIMED_STEPS):
        for name, ssim in contenders.items():
            start = time.perf_counter()
            take_step(ssim)
            times[name].append(time.perf_counter() - start)
    for name, seconds in times.items():
        print(f"a step with {name}: {1000 * statistics.median(seconds):.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--output", type=Path, help="a new file for the fitted image")
    arguments = parser.parse_args()
    output = arguments.output
    if arguments.steps < 1:
        parser.error(f"--steps must be at least 1, got {arguments.steps}")
    if output and (output.exists() or not output.parent.is_dir()):
        parser.error(f"--output must be a new file in an existing folder, got {str(output)!r}")

    torch.manual_seed(0)
    photo = torch.tensor(data.astronaut(), device=arguments.device).permute(2, 0, 1) / 255
    target = F.avg_pool2d(photo[None], 2).contiguous()
    blobs = Blobs(800, target.shape[-1]).to(arguments.device)
    rates = (blobs.centres, 0.002), (blobs.log_widths, 0.03), (blobs.colours, 0.01)
    optimiser = torch.optim.Adam([{"params": [each], "lr": rate} for each, rate in rates])
    take_step = partial(step, blobs, optimiser, target)

    scores = [take_step(fused_ssim) for _ in range(arguments.steps)]
    print(f"SSIM rose from {scores[0]:.3f} to {scores[-1]:.3f}")
    if output:
        pixels = (255 * blobs().detach()[0]).round().clamp(0, 255).byte()
        Image.fromarray(pixels.permute(1, 2, 0).cpu().numpy()).save(output)
    print_times(take_step)


if __name__ == "__main__":
    main()
