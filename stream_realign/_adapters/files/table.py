"""Delimited text as people save it: any common delimiter, decimal commas, titles and blank rows."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.text import open_text
from stream_realign._arrays import Array
from stream_realign._errors import UserError

MISSING = {"", "n/a", "na", "nan", "null", "none", "#n/a"}
_DELIMITERS = "\t;,|"
_SNIFFED = 200  # lines
_KNOWN = re.compile(r"time( \(m?s\))?|timestamps?|onset|markers?|sample index", re.IGNORECASE)
_NUMBER = re.compile(r"[+\-\u2212]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d.*")
_UNIT = re.compile(r"[(\[].*[)\]]|-|m?s|sec(onds)?|[uµm]?V|[cm]?m|Hz|units?")
_CELL_LINES = 20  # the most lines that one cell in quotes may take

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
        return np.array(
            [[self.number(cells[c], line, c) for c in columns] for line, cells in rows], float
        )

    def dates(self, rows: list[Row], column: int) -> Array:
        """Return a column of dates with times, or of times of day, in seconds."""
        seconds = []
        for line, cells in rows:
            text = cells[column].strip()
            try:
                moment = datetime.fromisoformat(
                    text if "-" in text[:5] else f"1970-01-01 {'0' * (text[1:2] == ':')}{text}"
                )
            except ValueError:
                raise UserError(
                    f"{self.path}, line {line}, column {self.header[column]!r}: {text[:40]!r} is "
                    "not a time like 2024-12-31 23:59:59.123. Write it so, or in seconds."
                ) from None
            seconds.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        return np.array(seconds)

    def number(self, text: str, line: int, column: int) -> float:
        text = text.strip()
        if text.casefold() in MISSING:
            return np.nan
        try:
            if self.decimal == "," and "." in text:
                raise ValueError
            return float(text.replace(self.decimal, ".").replace("\u2212", "-"))
        except ValueError:
            raise UserError(
                f"{self.path}, line {line}, column {self.header[column]!r}: {text[:40]!r} is not "
                f"a number like 1{self.decimal}5. Remove any units, totals or thousands separators."
            ) from None


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip()))


@contextmanager
def open_table(path: Path, column: str | None = None) -> Iterator[Table]:
    """Open a table. Its header is the widest row of words above the data.

    A table that must have a `column`, given as a pattern, is known by that and needs no numbers.
    """
    with open_text(path) as lines:
        head = list(itertools.islice(lines, _SNIFFED))
        delimiter = max(_DELIMITERS, key=lambda d: _fitness(head, d, column))
        sample = list(_rows(iter(head), delimiter))
        named = _row_with(sample, column)
        if not sample:
            raise UserError(f"{path} is empty. Is it the right file?")
        if column and named is None and not any(is_number(c) for _, row in sample for c in row):
            named = _row_with(sample, ".+")  # so that the reader can say which column it lacks
        named, start = _header_and_start(sample, path, named)
        line, header = (0, [""] * len(sample[start][1])) if named is None else sample[named]
        commas = sum("," in c and is_number(c) for _, cells in sample[start:] for c in cells)
        points = sum("." in c and is_number(c) for _, cells in sample[start:] for c in cells)
        names = [" ".join(name.split()) for name in header]
        names = names[: _width((line, names))] or names
        above = head[: (line or sample[start][0]) - 1]
        table = Table(path, above, names, ".,"[commas > points], iter(()))
        rows = _rows(itertools.chain(head, lines), delimiter)
        table.rows = _complete(itertools.islice(rows, start, None), table)
        yield table


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are neither blank nor comments."""
    numbered, width = enumerate(lines, 1), 0
    ahead: list[tuple[int, str]] = []
    while item := ahead.pop(0) if ahead else next(numbered, None):
        number, line = item
        cells, unclosed = _split(line, delimiter)
        if unclosed:
            # A cell in quotes may hold line breaks, but a stray quote must not swallow whole rows.
            ahead += itertools.islice(numbered, _CELL_LINES - len(ahead))
            for count, (_, more) in enumerate(ahead, 1):
                if min(len(cells), more.count(delimiter) + 1) >= max(width, 2) and width:
                    break
                joined, unclosed = _split(line := line + more, delimiter)
                if not unclosed:
                    cells, ahead = joined, ahead[count:]
                    break
        if not "".join(cells).strip(" \t\x1a\0\u00a0"):
            continue
        if not cells[0].lstrip().startswith(("%", "#", "sep=")) or any(map(is_number, cells[1:])):
            width = len(cells)
            yield number, cells


def _split(line: str, delimiter: str) -> tuple[list[str], bool]:
    """Return a line's cells, and whether one opens a quote that it does not close."""
    line = line.rstrip("\n")
    if '"' not in line:
        return line.split(delimiter), False
    end = re.escape(delimiter)
    found = re.findall(rf' *"((?:[^"]|"")*+)" *{end}|([^{end}]*){end}', line + delimiter)
    unclosed = any(re.fullmatch(r' *"(?:[^"]|"")*+', plain) for _, plain in found)
    return [quoted.replace('""', '"') or plain for quoted, plain in found], unclosed


def _row_with(rows: list[Row], column: str | None) -> int | None:
    """Return the widest row that names a column."""
    named = [
        i
        for i, (_, cells) in enumerate(rows if column else [])
        if any(re.fullmatch(column or "", cell.strip(), re.I) for cell in cells)
    ]
    return max(named, key=lambda i: _width(rows[i]), default=None)


def _width(row: Row) -> int:
    """Return the number of cells up to the last that holds anything."""
    return max((i + 1 for i, cell in enumerate(row[1]) if cell.strip()), default=0)


def _fitness(head: list[str], delimiter: str, column: str | None) -> tuple[bool, bool, float]:
    """Prefer a delimiter that splits most rows alike, the header among them, into numbers."""
    numbered = list(_rows(iter(head), delimiter))
    rows = [cells for _, cells in numbered]
    widths = [len(cells) for cells in rows]
    usual = max(set(widths), key=widths.count, default=0)
    cells = [cell for row in rows if len(row) == usual for cell in row]
    inside = sum(any(d in cell for d in "\t;") for cell in cells)
    numbers = sum(map(is_number, cells)) / max(len(cells), 1)
    return _row_with(numbered, column) is not None, usual > 1 and 2 * inside < len(rows), numbers


def _header_and_start(rows: list[Row], path: Path, named: int | None) -> tuple[int | None, int]:
    """Return which row is the header, unless that is known, and which begins the data."""
    counts = [sum(is_number(c) or bool(_DATE.fullmatch(c)) for c in cells) for _, cells in rows]
    if named is not None:
        return named, named + 1 + _is_units(rows[named + 1 : named + 2])
    numeric = [i for i, count in enumerate(counts) if count]
    if not numeric:
        raise UserError(
            f"{path} has no rows of numbers, and no known header. Is it the right file?"
        )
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


def _is_units(rows: list[Row]) -> bool:
    cells = [cell.strip() for _, cells in rows for cell in cells if cell.strip()]
    return bool(cells) and all(map(_UNIT.fullmatch, cells))


def _complete(rows: Iterator[Row], table: Table) -> Iterator[Row]:
    """Give every row the header's width. A last row that is shorter than any was cut off."""
    width, held = len(table.header), None
    shortest = width
    for row in rows:
        if held:
            yield held[0], held[1] + [""] * (width - len(held[1]))
            shortest, held = min(shortest, len(held[1])), None
        if len(row[1]) < width:
            held = row
        elif len(row[1]) > width and _width(row) > width:
            raise UserError(
                f"{table.path}, line {row[0]} has {_width(row)} cells, but the header has {width}. "
                "Name every column; with decimal commas, separate cells by semicolons."
            )
        elif [cell.strip() for cell in row[1][:width]] != table.header:
            yield row
    if held and len(held[1]) >= shortest:
        yield held[0], held[1] + [""] * (width - len(held[1]))
    elif held:
        table.notes.append(
            f"{table.path.name}: its last line, {held[0]}, is cut short and left out"
        )
