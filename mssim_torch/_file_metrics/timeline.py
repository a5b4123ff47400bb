"""The scores of a pair's frames, and what they come to for the pair."""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import Pair

_PLACE = "region_x", "region_y"


class Moment(NamedTuple):
    """One frame of a pair."""

    planes: list[Pair]
    time: float | None  # in seconds from the first, if a file tells it


class Timeline:
    """It keeps eight bytes for a score. The metric `ranked_by` tells which frame is the worst."""

    def __init__(self, ranked_by: str, crop: int) -> None:
        self.columns: dict[str, array[float]] = {}
        self.times = array("d")  # empty if the frames have none
        self.worst_frame = 0
        self._ranked_by = ranked_by
        self._crop = crop

    def __len__(self) -> int:
        return len(self.columns.get(self._ranked_by, ()))

    def add(self, scores: dict[str, float], time: float | None) -> None:
        self.columns = self.columns or {name: array("d") for name in scores}
        if scores.keys() != self.columns.keys():
            raise ValueError(f"has other planes from frame {len(self)} on")
        for name, value in scores.items():
            self.columns[name].append(value + self._crop if name in _PLACE else value)
        if time is not None:
            self.times.append(time)
        ranked = self.columns[self._ranked_by]
        new, worst = ranked[-1], ranked[self.worst_frame]
        if new > worst if self._ranked_by == "weber" else new < worst:
            self.worst_frame = len(self) - 1

    def frames(self) -> Iterator[dict[str, float]]:
        """A row for each."""
        for number in range(len(self)):
            time = {"time": self.times[number]} if self.times else {}
            yield {"frame": number, **time, **self._scores_of(number)}

    def summary(self) -> dict[str, float]:
        row = {name: named.merged(name, values) for name, values in self.columns.items()}
        if "dB" in row:
            row["dB"] = named.decibels(1 - row["ssim"])
        if named.WORST in row:
            number = self.columns[named.WORST].index(row[named.WORST])
            row |= {name: self._scores_of(number)[name] for name in _PLACE}
            row |= {"region_frame": number} if len(self) > 1 else {}
        return row

    def worst(self) -> dict[str, float]:
        score = self.columns[self._ranked_by][self.worst_frame]
        return {"frames": len(self), "worst_frame": self.worst_frame, "worst_score": score}

    def _scores_of(self, number: int) -> dict[str, float]:
        scores = {name: values[number] for name, values in self.columns.items()}
        return {name: int(value) if name in _PLACE else value for name, value in scores.items()}
