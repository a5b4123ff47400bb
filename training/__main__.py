"""Fit a network anew, from simulated noise on free photographs and drawn scenes."""

import argparse
from pathlib import Path

import torch

from training import noise_reader, polish
from training.fitting import save

NETWORKS = {"noise_reader": noise_reader.train, "polish": polish.train}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("network", choices=list(NETWORKS))
    parser.add_argument("--out", type=Path, default=Path("build/weights"), help="a folder")
    parser.add_argument("--share", type=float, default=1.0, help="of the work, for a quick trial")
    arguments = parser.parse_args()
    if not 0 < arguments.share < float("inf"):
        parser.error(f"--share must be positive and finite, got {arguments.share}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)  # the weights of most blocks underflow, which is slow
    path = arguments.out / f"{arguments.network}.npz"
    save(NETWORKS[arguments.network](arguments.share), path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
