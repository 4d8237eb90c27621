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
_KNOWN = re.compile(r"time|timestamps?|onset|markers?|sample index", re.IGNORECASE)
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
    """Open a table. Its header is the widest row of words above the data."""
    with open_text(path) as file:
        lines = (require_decoded(line, path, number) for number, line in enumerate(file, 1))
        head = list(itertools.islice(lines, _SNIFFED))
        try:
            delimiter = max(_DELIMITERS, key=lambda d: _fitness(head, d))
            sample = list(_rows(iter(head), delimiter))
            named, start = _header_and_start(sample, path)
            line, header = (0, [""] * len(sample[start][1])) if named is None else sample[named]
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
        if not "".join(cells).strip(" \x1a\0\u00a0"):
            continue
        if not cells[0].startswith(("%", "#", "sep=")) or any(map(is_number, cells[1:])):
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


def _header_and_start(rows: list[Row], path: Path) -> tuple[int | None, int]:
    """Return which row is the header, if any, and which is the first of the data."""
    counts = [sum(map(is_number, cells)) for _, cells in rows]
    numeric = [i for i, count in enumerate(counts) if count]
    if not numeric:
        raise UserError(f"{path} has no rows of numbers. Is it the right file?")
    typical = numeric[-min(len(numeric), 20) // 2]
    wide = [i for i in range(typical + 1) if 2 * _width(rows[i]) >= _width(rows[typical])]
    first = next(i for i in wide if counts[i] >= counts[typical])
    above = [i for i in wide if i < first]
    known = [i for i in above if any(_KNOWN.fullmatch(cell.strip()) for cell in rows[i][1])]
    wordy = [i for i in above if not counts[i]]
    named = max(known or wordy, key=lambda i: _width(rows[i]), default=None)
    if named is None:
        return None, next(i for i in numeric if i in wide)
    gaps = {cell.strip().casefold() for cell in rows[named + 1][1]} & (MISSING - {""})
    units = not counts[named + 1] and not gaps
    return named, named + 1 + units


def _complete(rows: Iterator[Row], table: Table) -> Iterator[Row]:
    """Give every row the header's width. A short last row was cut off, and is dropped."""
    width, held = len(table.header), None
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
            yield row
    if held:
        table.notes.append(
            f"{table.path.name}: its last line, {held[0]}, is cut short and left out"
        )
