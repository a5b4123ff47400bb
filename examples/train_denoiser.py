"""Train a small denoising CNN with an SSIM loss, on scikit-image's photographs.

python examples/train_denoiser.py
torchrun --standalone --nproc-per-node 2 examples/train_denoiser.py
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor, nn
from torchvision.transforms import v2
from tqdm import trange

from mssim_torch import SSIMLoss, ssim

TRAINING_PHOTOS = ("astronaut", "coffee", "rocket", "immunohistochemistry")
HELD_OUT_PHOTO = "chelsea"
NOISE_STD = 0.1

to_float = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.ToPureTensor()])
random_patch = v2.Compose(
    [v2.RandomCrop(40), v2.RandomHorizontalFlip(), v2.RandomChannelPermutation()]
)


class Denoiser(nn.Module):
    """Predicts the noise and subtracts it."""

    def __init__(self, width: int = 24, depth: int = 5) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs in [3] + [width] * (depth - 2):
            layers += [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()]
        self.noise = nn.Sequential(*layers, nn.Conv2d(width, 3, 3, padding=1))

    def forward(self, noisy: Tensor) -> Tensor:
        return noisy - self.noise(noisy - 0.5)


def train(model: nn.Module, loss_function: nn.Module, steps: int, quiet: bool = False) -> None:
    device = next(model.parameters()).device
    photos = [to_float(getattr(data, name)()).to(device) for name in TRAINING_PHOTOS]
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    progress = trange(steps, desc="training", disable=quiet)
    for _ in progress:
        clean = torch.stack([random_patch(photo) for photo in photos * 4])
        loss = loss_function(model(clean + NOISE_STD * torch.randn_like(clean)), clean)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(loss=f"{loss.item():.4f}", refresh=False)


@torch.no_grad()
def report(model: nn.Module, output: Path) -> None:
    clean = to_float(getattr(data, HELD_OUT_PHOTO)()).to(next(model.parameters()).device)
    noisy = clean + NOISE_STD * torch.randn_like(clean)
    figure = Figure(figsize=(13.5, 3.5), layout="constrained")
    panels = {"noisy": noisy, "denoised": model(noisy[None])[0], "clean": clean}
    for axes, (name, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        title = f"{name}: SSIM {ssim(image, clean):.3f}"
        print(title)
        axes.imshow(image.clamp(0, 1).permute(1, 2, 0).cpu())
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(output)
    print(f"wrote {output}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--output", type=Path, default=Path("denoised.png"))
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error(f"--steps must be at least 1, got {arguments.steps}")
    if not arguments.output.parent.is_dir():
        parser.error(f"--output needs an existing folder, got {arguments.output}")

    rank, device = int(os.environ.get("RANK", 0)), torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    torch.manual_seed(rank)
    model = replica = Denoiser().to(device, memory_format=torch.channels_last)
    if "RANK" in os.environ:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        replica = nn.parallel.DistributedDataParallel(model)
    train(replica, SSIMLoss(), arguments.steps, quiet=rank > 0)
    if rank == 0:
        report(model, arguments.output)
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
