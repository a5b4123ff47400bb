"""`mssim evaluate`."""

from itertools import product
from pathlib import Path
from typing import Any

from mssim_torch.cli import paths, text
from mssim_torch.cli.charts import Chart
from mssim_torch.cli.jobs import progress_bar
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.evaluate.agreement import COEFFICIENTS, Agreement
from mssim_torch.evaluate.study import evaluate
from mssim_torch.restore.images import part_of
from mssim_torch.runtime.devices import choose_device

_MOST_NOTES = 5


def report(
    database: Path,
    form: str,
    resamples: int,
    chart: Chart | None,
    device: str,
    **options: Any,
) -> None:
    """`options` are those of `evaluate`."""
    check_numbers(data_range=options["data_range"])
    paths.check_exists(database)
    if chart:
        chart.check()
    with progress_bar("scoring") as update:
        result = evaluate(database, device=choose_device(device), progress=update, **options)
    for note in result.notes[:_MOST_NOTES]:
        text.say(f"note: {note}")
    if len(result.notes) > _MOST_NOTES:
        text.say(f"note: and {len(result.notes) - _MOST_NOTES} more")
    kinds = [None, *sorted(set(result.distortions.tolist()) - {""})]
    groups = list(product(kinds, result.scores))
    rows = []
    with progress_bar("resampling") as update:
        for i, (kind, metric) in enumerate(groups):
            advance = part_of(update, i, len(groups))
            found = result.agreement(metric, kind, resamples=resamples, progress=advance)
            row: text.Row = {"metric": metric, "distortion": kind or "all", "pairs": found.pairs}
            row |= _cells(found, form, resamples > 0)
            if result.distortion_names:
                row["distortion_name"] = result.distortion_names.get(kind or "", "")
            rows.append(row)
    text.print_rows(rows, list(rows[0]), form)
    if chart:
        chart.write(result.plot())


def _cells(found: Agreement, form: str, with_intervals: bool) -> text.Row:
    cells: text.Row = {}
    for key in COEFFICIENTS:
        value = getattr(found, key)
        low, high = found.intervals[key]
        if form == "table":
            cells[key] = f"{value:.3f}" + f" ({low:.3f} to {high:.3f})" * with_intervals
        else:
            cells |= {key: value, f"{key}_low": low, f"{key}_high": high}
    return cells
