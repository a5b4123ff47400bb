"""What the command prints. File names come from strangers, and must stay text everywhere."""

import contextlib
import csv
import json
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

_ALLOCATOR_WORDS = "out of memory|can't allocate memory|not enough memory"
# Control characters, line breaks, the marks that reorder a line, and bytes that are no text.
_HARMFUL = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
Row = dict[str, Any]


def printable(value: object) -> str:
    """Escape what could steer the terminal or start a line. Any other name stays a path."""
    return _HARMFUL.sub(lambda found: ascii(found[0])[1:-1], str(value))


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def note(path: object, message: str) -> None:
    say(f"note: {path}: {message}")


@contextlib.contextmanager
def warnings_as_notes(path: object) -> Iterator[None]:
    """What the library warns of meanwhile is about that file. Each is said once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            for message in dict.fromkeys(str(each.message) for each in caught):
                note(path, message)


def report(error: Exception, path: object = None) -> None:
    """Print an error that is the user's to mend, and raise any other. `path` was the job's."""
    is_torchs = isinstance(error, RuntimeError) and re.search(_ALLOCATOR_WORDS, str(error))
    if isinstance(error, MemoryError) or is_torchs:
        say(f"error: {f'{path}: ' if path else ''}there is not enough memory for this")
    elif isinstance(error, OSError) and error.filename:
        say(f"error: {error.filename}: {error.strerror}")
    elif isinstance(error, (ValueError, OSError)):
        say(f"error: {error}")
    else:
        raise error


def output_format(as_json: bool, as_csv: bool) -> str:
    if as_json and as_csv:
        raise ValueError("pass --json or --csv, not both")
    return "json" if as_json else "csv" if as_csv else "table"


def print_rows(rows: Sequence[Row], columns: Sequence[str], form: str) -> None:
    if form != "table" and hasattr(sys.stdout, "reconfigure"):  # programs read these
        sys.stdout.reconfigure(encoding="utf-8")
    if form == "json":
        finite = [{name: _json_value(row.get(name)) for name in columns} for row in rows]
        print(json.dumps(finite, indent=1, allow_nan=False))
    elif form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_csv_cell(row.get(name)) for name in columns] for row in rows)
    elif rows:
        cells = [[_table_cell(row.get(name, "")) for name in columns] for row in rows]
        lines = [list(columns), *cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(map(str.ljust, line, widths)).rstrip())


def _json_value(value: object) -> object:
    """JSON has no infinity, which is the PSNR of equal images."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    cell = printable(value)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell  # no formulas


def _table_cell(value: object) -> str:
    """A score is never rounded to that of equal images."""
    if not isinstance(value, float):
        return printable(value)
    if 0 < value < 1:
        value = min(max(value, 1e-6), 1 - 1e-6)
    return f"{value:.6f}"
