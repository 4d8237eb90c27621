"""Recordings as text: muse-lsl CSV, the OpenBCI GUI's export, and plain CSV or TSV."""

import itertools
import re
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.table import MISSING, Row, Table, is_number, open_table
from stream_realign._adapters.streams import SECONDS_PER
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.channels import index_of, unique_names
from stream_realign._errors import UserError
from stream_realign._labels import marker_label
from stream_realign._recording import Recording
from stream_realign.config import Markers, Signal

_TIME = r"(t|times?|time[ _-]?stamps?|seconds)([ _]*[(\[]?(s|sec|seconds|ms)[)\]]?)?"
_MARKER = r"(markers?|triggers?|events?|stim|labels?)[ _]?(\d*|channel)"
_COUNTER = r"|index|samples?|sample[ _]index|unnamed: 0"
_BLOCK = 5000


def read_text_signal(path: Path, signal: Signal, markers: Markers) -> Recording:
    """Read a table with a row for each sample, and perhaps a column of times and one of markers."""
    with open_table(path) as table:
        names, time = unique_names(table.header, len(table.header)), table.find(_TIME)
        wanted = None if markers.file else markers.column
        marker = (
            table.find(_MARKER) if wanted is None else index_of(wanted, names, "markers.column")
        )
        samples, times, events, columns = bytearray(), [], [], None
        count, previous = 0, None
        while rows := list(itertools.islice(table.rows, _BLOCK)):
            columns = columns or _channel_columns(table, rows, (time, marker), markers.channel)
            with np.errstate(over="ignore"):
                samples += table.numbers(rows, columns).astype(np.float32).tobytes()
            times += [] if time is None else [table.numbers(rows, [time])[:, 0]]
            for offset, (_, cells) in enumerate(rows if marker is not None else [], count):
                label = _label(cells[marker], table.decimal)  # type: ignore[index]
                events += [(offset, label)] if label and label != previous else []
                previous = label
            count += len(rows)
    if count < 2 or not columns:
        raise UserError(f"{path} holds fewer than two samples.")
    stamps, rate = _timing(table, time, np.concatenate(times) if times else None, count, signal)
    return Recording(
        samples=np.frombuffer(samples, np.float32).reshape(count, -1),
        stamps=stamps,
        rate=rate,
        channels=[names[c] for c in columns],
        markers=[(float(stamps[row]), label) for row, label in events],
        unit="uV" if table.find(r"TP9|EXG Channel 0") is not None else "",
        name=path.stem,
        notes=table.notes,
    )


def _label(cell: str, decimal: str) -> str | None:
    label = marker_label(cell.replace(decimal, ".") if is_number(cell) else cell)
    return None if label == "0" or label.casefold() in MISSING else label


def _channel_columns(
    table: Table, rows: list[Row], special: tuple[int | None, ...], trigger: str | int | None
) -> list[int]:
    header = table.header
    columns = [c for c, name in enumerate(header) if name.casefold().startswith("exg channel")]
    for c, name in enumerate([] if columns else header):
        counter = any(header) and c == 0 and re.fullmatch(_COUNTER, name, re.I)
        if c in special or counter or re.fullmatch(_MARKER, name, re.I):
            continue
        if any(
            re.search(r"\d", cells[c]) and not re.search(r"[:/]", cells[c]) for _, cells in rows
        ):
            columns.append(c)
        else:
            table.notes.append(f"the column {name!r} holds no numbers and is left out")
    named = [c for c, name in enumerate(header) if name.casefold() == str(trigger).casefold()]
    columns += [c for c in named if trigger is not None and c not in columns]
    if not columns:
        raise UserError(f"{table.path} has no column of samples among {header[:20]}.")
    return columns


def _timing(
    table: Table, column: int | None, times: Array | None, count: int, signal: Signal
) -> tuple[Array, float]:
    """Return the stamps in seconds, and the nominal rate."""
    declared = re.search(r"sample rate\s*=\s*(\d+\.?\d*)", "".join(table.preamble), re.I)
    rate = signal.rate or (float(declared[1]) if declared else None)
    if times is None or column is None:
        if not rate:
            raise UserError(
                f"{table.path} has no column of times among {table.header[:20]}. "
                "Name one `time`, or give the sampling rate as `signal.rate` in the config."
            )
        return np.arange(count) / rate, rate
    if not np.isfinite(times).all():
        row = np.flatnonzero(~np.isfinite(times))[0] + 1
        raise UserError(f"{table.path}: sample {row} has no time. Fill it in or delete the row.")
    in_ms = re.search(r"ms\W?$", table.header[column], re.I) or 1e11 < times[0] < 1e14
    stamps = times * SECONDS_PER["ms" if in_ms and signal.time_unit == "s" else signal.time_unit]
    if rate:
        return stamps, rate
    reach = min(256, max(1, count // 8))  # far enough to see past rounding, yet to miss gaps
    period = float(np.median(stamps[reach:] - stamps[:-reach])) / reach
    if not 1e-6 < period < 0.15:
        raise UserError(
            f"{table.path}: the column {table.header[column]!r} gives {period:g} s between "
            "samples. If it counts milliseconds, set `signal.time_unit: ms`; "
            "else set `signal.rate`."
        )
    whole = abs(round(1 / period) * period - 1) < 0.002
    return stamps, float(round(1 / period)) if whole else 1 / period
