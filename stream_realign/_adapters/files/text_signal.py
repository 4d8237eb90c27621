"""Recordings as text, with a row for each sample: plain CSV or TSV, and some programs' own."""

import itertools
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from stream_realign._acquisition.channels.selection import index_of, unique_names
from stream_realign._acquisition.markers import merge_sources
from stream_realign._acquisition.trigger import Trigger, describe_falls
from stream_realign._adapters.files.table import MISSING, Row, Table, is_number, open_table
from stream_realign._adapters.files.text_layouts import Layout, find_layout, titled_rate
from stream_realign._adapters.files.triggers import codes_of, named_channels
from stream_realign._adapters.streams import SECONDS_PER, Match, measured_rate
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording, narrowed
from stream_realign.config import Markers, Signal

_BLOCK = 5000
_IN_MS = re.compile(r"ms\W?$", re.I)
_CODE = re.compile(r"[1-9][0-9]{0,17}")
_LEAST_RATE = 1 / 0.15  # Hz; below this, times of no stated unit are more likely milliseconds


def read_text_signal(path: Path, signal: Signal, markers: Markers, match: Match) -> Recording:
    """Read a table with a row for each sample, and perhaps columns of times and of markers."""
    with open_table(path) as table:
        names = unique_names(table.header, len(table.header))
        rows = list(itertools.islice(table.rows, _BLOCK))
        if len(rows) < 2:
            raise UserError(f"{path} holds fewer than two samples.")
        layout = _layout(table, rows, names, markers)
        dated = layout.time is not None and ":" in rows[0][1][layout.time]
        blocks, times, count = [], [], 0
        marked: dict[int, list[tuple[int, Row]]] = defaultdict(list)  # by column, with each index
        while rows:
            blocks.append(narrowed(table.numbers(rows, layout.channels)))
            if layout.time is not None:
                read = (
                    table.dates(rows, layout.time) if dated else table.numbers(rows, [layout.time])
                )
                times.append(read.ravel())
            for c in layout.markers:
                marked[c] += [(i, r) for i, r in enumerate(rows, count) if _label(r[1][c], table)]
            count += len(rows)
            rows = list(itertools.islice(table.rows, _BLOCK))
    samples, rate = np.concatenate(blocks), signal.rate or layout.rate
    column = np.concatenate(times) if times else np.zeros(0)
    if (
        layout.time is not None
        and _counts_samples(table, layout.time, column, signal)
        and (rate := rate or titled_rate(table))
    ):
        stamps = column / rate
    elif layout.time is not None:
        stamps = _stamps(table, layout.time, column, signal, dated)
    elif rate := rate or titled_rate(table):
        stamps = np.arange(count) / rate
    else:
        raise UserError(
            f"{path} has no column of times among {table.header[:20]}. "
            "Name one `time`, or give the sampling rate as `signal.rate` in the config."
        )
    triggers = {column: Trigger(markers, match) for column in marked}
    events = [_events(table, layout, c, marked[c], stamps, triggers[c]) for c in marked]
    table.notes += filter(None, [describe_falls(triggers.values())])
    if (kept := _sample_rows(layout, samples, stamps)) is not None:
        samples, stamps = samples[kept], stamps[kept]
    if len(stamps) < 2:
        raise UserError(f"{path} holds fewer than two samples.")
    rate = rate or _measured(table, layout, stamps, dated)
    labels = [names[c] if any(table.header) else "" for c in layout.channels]
    return Recording(
        samples=samples,
        stamps=stamps,
        rate=rate,
        channels=unique_names(labels, len(labels)),
        markers=merge_sources(events, rate),
        unit=layout.unit,
        name=path.stem,
        notes=table.notes,
    )


def _layout(table: Table, rows: list[Row], names: list[str], markers: Markers) -> Layout:
    wanted = None if markers.file else markers.column
    marker = None if wanted is None else index_of(wanted, names, "markers.column")
    layout = find_layout(table, rows, marker)
    for name in named_channels(markers):
        named = table.find(re.escape(name)) if isinstance(name, str) else None
        layout.channels += [] if named is None or named in layout.channels else [named]
    if not layout.channels:
        raise UserError(f"{table.path} has no column of samples among {table.header[:20]}.")
    return layout


def _label(cell: str, table: Table) -> str | None:
    if cell in ("", "0"):
        return None
    label = marker_label(cell.replace(table.decimal, ".") if is_number(cell) else cell)
    return None if label == "0" or label.casefold() in MISSING else label


def _events(
    table: Table,
    layout: Layout,
    column: int,
    marked: list[tuple[int, Row]],
    stamps: Array,
    trigger: Trigger,
) -> list[tuple[float, str]]:
    """Return a column's markers. One that is held for several samples is one event."""
    texts = [_label(cells[column], table) or "" for _, (_, cells) in marked]
    if layout.dates is None and not layout.event_rows and all(map(_CODE.fullmatch, texts)):
        codes = np.zeros(1 + len(stamps), np.int64)  # a column is idle at 0, however it begins
        codes[[1 + index for index, _ in marked]] = list(map(int, texts))
        return codes_of(codes, np.r_[0, stamps], trigger)
    events: list[tuple[float, str]] = []
    last = -2, ""
    for (index, (line, cells)), label in zip(marked, texts, strict=True):
        if layout.dates is not None:
            labels, dates = label.split(":"), cells[layout.dates].split(":")
            if len(labels) != len(dates):
                raise UserError(f"{table.path}, line {line}: give each event one date.")
            times = [table.number(date, line, layout.dates) for date in dates]
            times = np.nan_to_num(times, nan=stamps[index]).tolist()
            events += zip(times, map(marker_label, labels), strict=True)
        elif layout.event_rows or last != (index - 1, label):
            events.append((float(stamps[index]), label))
        last = index, label
    return events if layout.dates is None else sorted(dict.fromkeys(events), key=lambda e: e[0])


def _sample_rows(layout: Layout, samples: Array, stamps: Array) -> Array | None:
    """Return which rows are new samples, if not all are. OpenViBE's epochs may overlap."""
    if layout.event_rows:
        return np.flatnonzero(~np.isnan(samples).all(axis=1))
    if layout.dates is not None and layout.rate:
        return np.r_[True, stamps[1:] > np.maximum.accumulate(stamps)[:-1] + 0.01 / layout.rate]
    return None


def _counts_samples(table: Table, column: int, times: Array, signal: Signal) -> bool:
    in_seconds = signal.time_unit == "s" and not _IN_MS.search(table.header[column])
    whole = (np.abs(times) < 1e9).all() and (times % 1 == 0).all()
    return bool(in_seconds and whole and np.median(np.diff(times)) == 1)


def _stamps(table: Table, column: int, times: Array, signal: Signal, dated: bool) -> Array:
    if not np.isfinite(times).all():
        row = np.flatnonzero(~np.isfinite(times))[0] + 1
        raise UserError(f"{table.path}: sample {row} has no time. Fill it in or delete the row.")
    if dated:  # a time of day starts again at midnight
        return times + 86400 * np.r_[0, np.cumsum(np.diff(times) < -80000)]
    in_ms = _IN_MS.search(table.header[column]) or 1e11 < times[0] < 1e14
    return times * SECONDS_PER["ms" if in_ms and signal.time_unit == "s" else signal.time_unit]


def _measured(table: Table, layout: Layout, stamps: Array, dated: bool) -> float:
    rate = measured_rate(stamps)
    if not (0 if dated else _LEAST_RATE) < rate < 1e6:
        raise UserError(
            f"{table.path}: the column {table.header[layout.time or 0]!r} gives "
            f"{1 / rate if rate else 0:g} s between samples. If it counts milliseconds, set "
            "`signal.time_unit: ms`. If it counts samples, or is right, set `signal.rate`."
        )
    return rate
