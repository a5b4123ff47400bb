"""Tables in Markdown, progress, and errors that give away nothing about the user."""

import contextlib
import getpass
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from mssim_torch.runtime.errors import summary

# From the first word with a slash or a backslash to the last, since a path may hold spaces.
_PATH = re.compile(r"""[^\s'"`(=]*[\\/](.*[\\/])?[^\s'"`,;:)]*""")


@dataclass
class Table:
    title: str
    rows: Sequence[Mapping[str, object]]


@dataclass
class Findings:
    """What one part of the check adds to the report."""

    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def markdown(table: Table) -> str:
    columns = list(dict.fromkeys(name for row in table.rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(column)) for column in columns] for row in table.rows),
    ]
    return f"## {table.title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else str(value)


def label(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def with_progress(part: str, names: Sequence[str]) -> Iterator[str]:
    """Each name, after a line on standard error. After a crash, the last line names the culprit."""
    for number, name in enumerate(names, start=1):
        print(f"{part} {number}/{len(names)}: {name}", file=sys.stderr, flush=True)
        yield name


def quoted(problem: BaseException | str) -> str:
    """An error as a span of code, without any path or the user's or the machine's name."""
    text = problem if isinstance(problem, str) else summary(problem)
    # These are taken out whole, since they may hold spaces.
    folders = {os.path.expanduser("~"), os.getcwd(), sys.prefix, tempfile.gettempdir()}
    for folder in sorted(folders, key=len, reverse=True):
        if len(folder) > len("C:\\"):
            for spelling in (folder, repr(folder)[1:-1]):
                text = text.replace(spelling, "<path>")
    text = _PATH.sub("<path>", text)
    for name in _own_names():
        text = re.sub(rf"(?<![a-z]){re.escape(name)}(?![a-z])", "<name>", text, flags=re.IGNORECASE)
    harmless = "".join(c if c.isprintable() and c not in "`|" else " " for c in text)
    return f"`{harmless.strip()}`"


def _own_names() -> list[str]:
    names = [platform.node()]
    with contextlib.suppress(KeyError, OSError, ImportError):  # a container's user may have none
        names.append(getpass.getuser())
    return [name for name in names if name]
