"""Read a CSV file as spreadsheets save it."""

import codecs
import csv
import io
import re
from pathlib import Path

from mssim_torch.io.picture import FileError

# A line number, and its cells by column.
Record = tuple[int, dict[str, str]]
# What a column may be called. A later group counts only if none of an earlier one is there.
Names = list[tuple[str, ...]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")


def decode(path: Path, encoding: str | None) -> str:
    """The file's text: by its byte order mark, else as UTF-16 if it looks so, else `encoding`."""
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) // 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(marked or encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise ValueError(
            f"encoding must be the name of a text encoding, got {encoding!r}"
        ) from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise FileError(
            path,
            f"row {line} is not {error.encoding}: pass its encoding, such as --encoding cp1252",
        ) from None


def read_table(
    path: Path, columns: dict[str, Names], needed: list[str], encoding: str | None
) -> list[Record]:
    """The rows below the first that names the needed columns."""
    text = decode(path, encoding)
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for at, (line, header) in enumerate(rows):
            found = {column: _places(header, names) for column, names in columns.items()}
            if all(found[column] for column in needed):
                for column, places in found.items():
                    if len(places) > 1:
                        rivals = " and ".join(header[i] for i in places)
                        raise FileError(
                            path,
                            f"row {line}: {rivals} could each be the {column}: "
                            f"keep one, or name it with --{column}-column",
                        )
                chosen = {column: places[0] for column, places in found.items() if places}
                return [
                    _record(path, *row, header, chosen)
                    for row in rows[at + 1 :]
                    if any(row[1]) and row[1] != header
                ]
    wanted = ", ".join(columns[column][0][0] for column in needed)
    raise FileError(
        path, f"has no header row with the columns {wanted}: --score-column and its kin name others"
    )


def _places(header: list[str], names: Names) -> list[int]:
    def plain(name: str) -> str:
        return re.sub(r"[\W_]+", " ", name).strip().casefold()

    cells = list(map(plain, header))
    groups = ([i for i, cell in enumerate(cells) if cell in map(plain, each)] for each in names)
    return next(filter(None, groups), [])


def _record(
    path: Path, line: int, cells: list[str], header: list[str], places: dict[str, int]
) -> Record:
    if any(cells[len(header) :]):
        raise FileError(
            path,
            f"row {line} has more cells than the header: quote any cell that holds the delimiter",
        )
    return line, {column: cells[i] if i < len(cells) else "" for column, i in places.items()}


def read_numbers(path: Path, cells: list[tuple[int, str]]) -> list[float]:
    """A column of numbers with decimal points or decimal commas, but no thousands separators."""
    cells = [(line, cell.replace("\N{MINUS SIGN}", "-")) for line, cell in cells]
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise FileError(
                path, f"row {line}: the score must be a plain number like 1234.5, got {cell!r}"
            )
    points, commas = ([(line, cell) for line, cell in cells if mark in cell] for mark in ".,")
    # 987 beside 1,234 and nothing else that shows what the mark means.
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in points + commas)
    hundreds = any(re.fullmatch(r"[+-]?\d{3}", cell) for _, cell in cells)
    if (points and commas) or (grouped and hundreds and (points or commas)):
        line, cell = min(filter(None, (points, commas)), key=len)[0]
        raise FileError(
            path,
            f"row {line}: the score {cell!r} is ambiguous: "
            "use one decimal mark and no thousands separator",
        )
    return [float(cell.replace(",", ".")) for _, cell in cells]
