"""What `mssim compare` makes of its scores: rows, a chart and a verdict."""

from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from mssim_torch._file_metrics.timeline import Timeline
from mssim_torch.cli import text
from mssim_torch.cli.charts import Chart, against_time


class Scored(NamedTuple):
    reference: Path
    distorted: Path
    timeline: Timeline
    is_video: bool

    def rows(self, per_frame: bool) -> list[text.Row]:
        names = {"reference": str(self.reference), "distorted": str(self.distorted)}
        if per_frame:
            return [{**names, **each} for each in self.timeline.frames()]
        worst = self.timeline.worst() if self.is_video else {}
        return [{**names, **self.timeline.summary(), **worst}]


class Report(NamedTuple):
    form: str  # "table", "json" or "csv"
    per_frame: bool
    chart: Chart | None
    least: float | None

    def show(self, metrics: list[str], results: list[Scored]) -> bool:
        """Returns whether a pair's first metric is too low."""
        rows = [row for each in results for row in each.rows(self.per_frame)]
        columns = dict.fromkeys(name for row in rows for name in row)
        if self.form == "table" and len(rows) > 1 and not self.per_frame:
            means = {name: fmean(row[name] for row in rows) for name in metrics}
            rows.append({"reference": f"mean of {len(rows)}", **means})
        text.print_rows(rows, list(columns) or ["reference", "distorted", *metrics], self.form)
        if self.chart and results:
            self.chart.write(against_time({r.distorted: r.timeline for r in results}, metrics))
        if self.least is None:
            return False
        low = [each for each in results if not each.timeline.summary()[metrics[0]] >= self.least]
        for each in low:
            text.say(f"{each.distorted}: {metrics[0]} is below {self.least:g}")
        return bool(low)
