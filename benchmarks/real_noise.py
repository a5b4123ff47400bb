"""Blind denoising of real noise.

Cells are mean SSIM / PSNR in dB with default arguments, against the mean of many exposures. The
clean McMaster images are scored against themselves. The noise estimate was fitted on simulated
noise alone. The simulation and its constants were chosen while looking at the rows marked so, and
at all of CC. Among the fits that this gave, one was picked by all rows, as was the limit on
doubtful blotches. Published for all of PolyU: 38.69 dB for CBM3D with its σ tuned.
"""

from pathlib import Path
from typing import Any

import torch

from benchmarks import harness
from benchmarks.harness import Report, quality, shown
from mssim_torch.check.report import Table
from mssim_torch.io.read import read
from mssim_torch.restore import denoise_sparse, denoise_tv


def scores(path: Path) -> torch.Tensor:
    """Of the input and of both denoisers."""
    noisy = read(path).tensor()
    clean = read(path.with_name(path.name.replace("_real", "_mean"))).tensor()
    results = noisy, denoise_tv(noisy), denoise_sparse(noisy)
    return torch.stack([quality(each, clean) for each in results])


def rows(name: str, paths: list[Path], tuning: list[Path]) -> list[dict[str, Any]]:
    found = {path: scores(path) for path in paths}
    rest = [path for path in paths if path not in tuning]
    parts = {"all": paths, "chosen on": tuning, "the rest": rest} if rest else {"chosen on": paths}
    result = []
    for part, members in parts.items():
        table = torch.stack([found[path] for path in members])
        row: dict[str, Any] = {"data": name, "part": f"{part} ({len(members)})"}
        is_clean = not table[:, 0].isfinite().all()
        row["input"] = "" if is_clean else shown(table[:, 0].mean(0))
        for column, method in enumerate(("denoise_tv", "denoise_sparse"), 1):
            gains = table[:, column, 1] - (0 if is_clean else table[:, 0, 1])
            worst = f"{gains.min():.1f}" if is_clean else f"{gains.min():+.1f}"
            row[f"`{method}`"] = f"{shown(table[:, column].mean(0))}, at worst {worst}"
        result.append(row)
    return result


def run() -> Report:
    folder = harness.public_data()
    polyu, cc, confocal = (
        sorted((folder / "real-noise" / name).glob("*_real.*"))
        for name in ("polyu", "cc", "confocal")
    )
    scene_of = {path: path.name.rsplit("_", 2)[0] for path in polyu}
    scenes = sorted(set(scene_of.values()))[::2]
    mcmaster = sorted((folder / "mcmaster").glob("*.png"))
    pairs = [
        *rows("PolyU", polyu, [path for path in polyu if scene_of[path] in scenes]),
        *rows("CC", cc, cc),
        *rows("confocal", confocal, confocal),
    ]
    clean = rows("McMaster", mcmaster, mcmaster[::2])
    return Report([Table("Noisy photographs", pairs), Table("Clean photographs", clean)])
