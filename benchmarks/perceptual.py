"""Pooled SSIM and Weberized losses: speed, and agreement with opinion scores.

Times are medians of interleaved turns in float32. Images are scored in grey and with Wang's
downsampling, and brackets hold 95% bootstrap intervals. LIVE release 2 (Sheikh, Wang, Cormack and
Bovik, University of Texas at Austin) is here only a **subset** of 124 pairs without JPEG 2000.
Bruni, Vitulano and Wang used all of it, so compare the gains rather than the levels. IVC (Le Callet
and Autrusseau, IRCCyN) is whole, with 185 pairs. The opinions are those of their human subjects.
"""

from functools import partial

import torch.nn.functional as F

import mssim_torch as m
from benchmarks.harness import Report, photo_pair, public_data
from mssim_torch.check.report import Table
from mssim_torch.check.timing import Call, interleaved, step
from mssim_torch.evaluate import evaluate
from mssim_torch.evaluate.agreement import COEFFICIENTS

PAPER = {
    "ssim": (0.945, 0.948, 0.796),
    "ssim-rho": (0.948, 0.952, 0.805),
    "ssim-cos": (0.954, 0.958, 0.817),
}


def ratios(title: str, calls: dict[str, Call]) -> Table:
    times = interleaved(calls, rounds=15)
    first = next(iter(times))
    return Table(
        title, [{"call": n, "ms": t, f"÷ {first}": t / times[first]} for n, t in times.items()]
    )


def agreements(title: str, folder: str, paper: dict[str, tuple[float, ...]]) -> Table:
    result, rows = evaluate(public_data() / folder, metrics=[*PAPER, "ms-ssim", "psnr"]), []
    for name in result.scores:
        found, row = result.agreement(name), {"metric": name}
        for i, key in enumerate(COEFFICIENTS):
            row[key] = "{:.3f} ({:.3f} to {:.3f})".format(
                getattr(found, key), *found.intervals[key]
            )
            if name in paper:
                row[f"paper's {key}"] = f"{paper[name][i]:.3f}"
        rows.append(row)
    return Table(title, rows)


def run() -> Report:
    opinions = [agreements("LIVE subset", "live", PAPER), agreements("IVC", "ivc", {})]
    pair = photo_pair((1, 3, 1080, 1920))
    pooled = {f.__name__: partial(f, *pair) for f in (m.ssim, m.ssim_rho, m.ssim_cos)}
    losses = {
        "F.mse_loss": F.mse_loss,
        "WeberLoss()": m.WeberLoss(),
        "WeberLoss(p=1)": m.WeberLoss(p=1),
        "WeberLoss(a=0.3)": m.WeberLoss(0.3),
        "WeberRatioLoss()": m.WeberRatioLoss(),
    }
    pair = photo_pair((16, 3, 256, 256))
    steps = ratios("Step at 16×3×256×256", {name: step(f, *pair) for name, f in losses.items()})
    return Report([*opinions, ratios("Score at 1×3×1080×1920", pooled), steps])
