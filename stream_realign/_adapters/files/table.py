"""Delimited text as people save it: any common delimiter, decimal commas, titles and blank rows."""

import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.text import open_text, require_decoded
from stream_realign._arrays import Array
from stream_realign._errors import UserError

MISSING = {"", "n/a", "na", "nan", "null", "none", "#n/a"}
_DELIMITERS = "\t;,|"
_SNIFFED = 200  # lines
_NUMBER = re.compile(r"[+\-\u2212]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)

Row = tuple[int, list[str]]  # the line number and the cells


@dataclass
class Table:
    """An open table. `rows` may be walked once."""

    path: Path
    preamble: list[str]  # the lines above the header
    header: list[str]
    decimal: str
    rows: Iterator[Row]
    notes: list[str] = field(default_factory=list)

    def find(self, pattern: str) -> int | None:
        """Return the first column whose whole name matches, in any letter case."""
        matches = (i for i, name in enumerate(self.header) if re.fullmatch(pattern, name, re.I))
        return next(matches, None)

    def numbers(self, rows: list[Row], columns: list[int]) -> Array:
        """Return (rows, columns) as floats, NaN where a cell is empty."""
        if self.decimal == ".":
            try:
                return np.array([[cells[c] for c in columns] for _, cells in rows], float)
            except ValueError:
                pass
        return np.array([[self._number(row, c) for c in columns] for row in rows], float)

    def _number(self, row: Row, column: int) -> float:
        text = row[1][column].strip()
        if text.casefold() in MISSING:
            return np.nan
        try:
            if self.decimal == "," and "." in text:
                raise ValueError
            return float(text.replace(self.decimal, ".").replace("\u2212", "-"))
        except ValueError:
            raise UserError(
                f"{self.path}, line {row[0]}, column {self.header[column]!r}: {text[:40]!r} is not "
                f"a number like 1{self.decimal}5. Remove any units, totals or thousands separators."
            ) from None


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip()))


@contextmanager
def open_table(path: Path) -> Iterator[Table]:
    """Open a table. Its header is the last row of words above the first row of data."""
    with open_text(path) as file:
        lines = (require_decoded(line, path, number) for number, line in enumerate(file, 1))
        head = list(itertools.islice(lines, _SNIFFED))
        try:
            delimiter = max(_DELIMITERS, key=lambda d: _fitness(head, d))
            sample = list(_rows(iter(head), delimiter))
            start = _data_start(sample, path)
            above = [row for row in sample[:start] if _width(row) >= _width(sample[start]) / 2]
            line, header = above[-1] if above else (0, [""] * len(sample[start][1]))
            commas = sum("," in c and is_number(c) for _, cells in sample[start:] for c in cells)
            points = sum("." in c and is_number(c) for _, cells in sample[start:] for c in cells)
            names = [" ".join(name.split()) for name in header]
            names = names[: _width((line, names))] or names
            table = Table(
                path, head[: sample[start][0] - 1], names, ".,"[commas > points], iter(())
            )
            rows = _rows(itertools.chain(head, lines), delimiter)
            table.rows = _complete(itertools.islice(rows, start, None), table)
            yield table
        except csv.Error as error:
            raise UserError(f"{path} is not a CSV or TSV table: {error}.") from None


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are neither blank nor comments."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if "".join(cells).strip(" \x1a\0\u00a0") and not re.match(r"%|#(?!N/A)|sep=", cells[0]):
            yield reader.line_num, cells


def _width(row: Row) -> int:
    """Return the number of cells up to the last that holds anything."""
    return max((i + 1 for i, cell in enumerate(row[1]) if cell.strip()), default=0)


def _fitness(head: list[str], delimiter: str) -> tuple[bool, float]:
    """Prefer a delimiter that splits most rows alike, the header among them, into numbers."""
    rows = [cells for _, cells in _rows(iter(head), delimiter)]
    widths = [len(cells) for cells in rows]
    usual = max(set(widths), key=widths.count, default=0)
    cells = [cell for row in rows if len(row) == usual for cell in row]
    inside = sum(any(d in cell for d in "\t;") for cell in cells)
    return usual > 1 and 2 * inside < len(rows), sum(map(is_number, cells)) / max(len(cells), 1)


def _data_start(rows: list[Row], path: Path) -> int:
    """Return the first row that is as numeric as the rows of data at the end of the sample."""
    counts = [sum(map(is_number, cells)) for _, cells in rows]
    words = [
        sum(bool(c.strip()) and c.strip().casefold() not in MISSING for c in cells) - n
        for (_, cells), n in zip(rows, counts, strict=True)
    ]
    if not any(counts):
        raise UserError(f"{path} has no rows of numbers. Is it the right file?")
    later = [i for i in range(len(rows)) if counts[i]][-20:]
    usual = sorted(counts[i] for i in later)[len(later) // 2]
    first_column = next(
        c for c, cell in enumerate(rows[later[len(later) // 2]][1]) if is_number(cell)
    )
    for i, (_, cells) in enumerate(rows):
        numbered = first_column < len(cells) and is_number(cells[first_column])
        if numbered and (2 * counts[i] >= usual or (i and not counts[i - 1] and words[i - 1] > 1)):
            return i
    return later[0]


def _complete(rows: Iterator[Row], table: Table) -> Iterator[Row]:
    """Give every row the header's width. A short last row was cut off, and is dropped."""
    width, held, whole = len(table.header), None, 0
    for row in rows:
        if held:
            yield held[0], held[1] + [""] * (width - len(held[1]))
            held = None
        if len(row[1]) < width:
            held = row
        elif len(row[1]) > width and _width(row) > width:
            raise UserError(
                f"{table.path}, line {row[0]} has {_width(row)} cells, but the header has {width}. "
                "Name every column; with decimal commas, separate cells by semicolons."
            )
        elif [cell.strip() for cell in row[1][:width]] != table.header:
            whole += 1
            yield row
    if held:
        table.notes.append(
            f"{table.path.name}: its last line, {held[0]}, is cut short and left out"
        )
