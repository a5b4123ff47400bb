"""The SSIM loss beside its peers.

A step is forward plus backward in float32, on a tiled photograph with noise. Times are medians of
interleaved turns. Memory is the peak rise during a step, gradient included, in input-sized tensors;
it is left out for inputs under 1 MB. Errors are against the float64 eager backend, and a peer that
strays beyond 0.001 in value or 1% in gradient stops the run.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.harness import Report, peak_bytes, photo_pair
from mssim_torch import SSIMLoss
from mssim_torch.check import speed, system
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved, step

SHAPES = [(16, 3, 256, 256), (1, 3, 1080, 1920), (64, 3, 32, 32), (1, 1, 32, 32)]
OURS, MSE = "mssim_torch", "F.mse_loss"


def compare(loss: Any, kind: str, shape: tuple[int, ...], device: str) -> Table:
    x, y = photo_pair(shape, device)
    contenders = {OURS: loss(), **peers.losses(kind, device), MSE: F.mse_loss}
    if shape[1] != 3:
        contenders.pop("piqa", None)  # its module is built for three channels
    steps = {name: step(function, x, y) for name, function in contenders.items()}
    forwards = {name: partial(function, x, y) for name, function in contenders.items()}
    exact, exact_gradient = step(loss(backend="eager"), x.double(), y.double())()
    errors = {}
    for name in steps.keys() - {MSE}:
        value, gradient = steps[name]()
        errors[name] = (
            abs(value - exact),
            (gradient - exact_gradient).norm() / exact_gradient.norm(),
        )
        assert errors[name][0] < 1e-3, f"{name} computes another value"
        assert errors[name][1] < 1e-2, f"{name} computes another gradient"
    times, forward = interleaved(steps, device), interleaved(forwards, device)
    rows = [
        {
            "library": name,
            "step, ms": times[name],
            "step ÷ ours": times[name] / times[OURS],
            "forward, ms": forward[name],
            "forward ÷ ours": forward[name] / forward[OURS],
            "memory": round(peak_bytes(steps[name], device) / x.nbytes, 2)
            if x.nbytes > 1e6
            else None,
            "value error": f"{errors[name][0]:.0e}" if name in errors else None,
            "gradient error": f"{errors[name][1]:.0e}" if name in errors else None,
        }
        for name in contenders
    ]
    return Table(f"{loss.__name__}, {label(shape)}", rows)


def plot(table: Table) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    figure.suptitle(table.title)
    columns = {
        "step, ms": "forward + backward, ms",
        "memory": "peak memory, in inputs",
        "gradient error": "relative gradient error",
    }
    for axes, (column, title) in zip(
        figure.subplots(1, 3, sharey=True), columns.items(), strict=True
    ):
        rows = [row for row in reversed(table.rows) if row[column] is not None]
        values = [float(row[column]) for row in rows]
        colours = ["tab:orange" if row["library"] == OURS else "silver" for row in rows]
        bars = axes.barh([row["library"] for row in rows], values, color=colours)
        axes.bar_label(bars, [f"{v:.0f}" if v >= 10 else f"{v:.2g}" for v in values], padding=3)
        axes.set(title=title, xticks=[], xlim=(0, 1.25 * max(values)))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    return figure


def run(device: str) -> Report:
    tables = [compare(SSIMLoss, "ssim", shape, device) for shape in SHAPES]
    if device == "cpu":
        return Report(tables, plot(tables[0]))
    gpu = torch.device(device)
    apart = speed.measure(gpu, system.backends_for(gpu))  # host and device time
    return Report(tables + apart.tables, plot(tables[0]), apart.notes)
