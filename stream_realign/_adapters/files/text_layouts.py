"""Which columns of a table are times, channels and markers, in each program's layout."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from stream_realign._adapters.files.table import Row, Table, is_number
from stream_realign._errors import UserError

_TIME = r"(t|times?|time[ _-]?stamps?|seconds|date[ _]?time)([ _]*[(\[]?(s|sec|seconds|ms)[)\]]?)?"
_MARKER = r"(markers?|triggers?|events?|stim|labels?)[ _]?(\d*|channel)"
_COUNTER = r"|index|samples?|sample[ _]index|unnamed: 0"
_OPENBCI_BOARDS = (16, 8, 4)  # channels


@dataclass
class Layout:
    """The meaning of a table's columns."""

    channels: list[int]
    time: int | None = None
    markers: list[int] = field(default_factory=list)
    rate: float | None = None  # if the file declares one
    unit: str = ""
    dates: int | None = None  # the markers' own times; both cells then hold lists, as `1:2`
    event_rows: bool = False  # each marker has a row of its own, without a sample


def find_layout(table: Table, rows: list[Row], marker: int | None) -> Layout:
    """Recognise a table by its header and first rows. `marker` is the config's column."""
    layout = _openvibe(table, rows) or _mind_monitor(table) or _openbci(table, rows)
    layout = layout or _plain(table, rows, marker)
    if marker is not None and layout.markers != [marker]:
        layout.markers, layout.dates = [marker], None
        layout.channels = [column for column in layout.channels if column != marker]
    layout.rate = layout.rate or _declared(table, "sample rate")
    return layout


def _named(table: Table, pattern: str) -> list[int]:
    return [c for c, name in enumerate(table.header) if re.fullmatch(pattern, name, re.I)]


def _declared(table: Table, name: str) -> float | None:
    found = re.search(rf"{name}\s*=\s*(\d{{1,9}}\.?\d*)", "".join(table.preamble), re.I)
    return float(found[1]) if found else None


def titled_rate(table: Table) -> float | None:
    """Return a rate in Hz that is plainly given above the header, as in `sample_rate,250`."""
    number = r"(\d{2,6}+(?:\.\d++|,\d{1,2}(?!\d))?+)(?![.,]\d|\d| ?k)"
    found = re.search(
        rf"sampl(?:e|ing)[ _]?rate\W*?[=:,;\t][ \"]*{number}", "".join(table.preamble), re.I
    )
    return float(found[1].replace(",", ".")) if found else None


def _openvibe(table: Table, rows: list[Row]) -> Layout | None:
    """Version 2 gives the rate in the first column's name, and version 1 in a column of its own."""
    if (time := table.find(r"time: ?\d.*")) is not None:
        rate = re.fullmatch(r"time: ?(\d{1,9}\.?\d*) ?hz", table.header[time], re.I)
        if not rate:
            raise UserError(
                f"{table.path} holds OpenViBE's matrices or spectra, not a signal. "
                "Connect the CSV File Writer to a signal."
            )
        markers, dates = _named(table, r"event[ _]?id"), table.find(r"event[ _]?date")
        others = [time, *markers, *_named(table, r"epoch|event[ _]?(date|duration)")]
        return Layout(_numeric(table, rows, others), time, markers, float(rate[1]), dates=dates)
    time, last = table.find(_TIME), table.find(r"sampling[ _]?rate")
    if time is None or last is None:
        return None
    layout = _plain(table, rows, last)
    declared = [value for value in table.numbers(rows, [last]).ravel().tolist() if 0 < value < 1e9]
    layout.rate = declared[0] if declared else None
    return layout


def _mind_monitor(table: Table) -> Layout | None:
    """Mind Monitor, once Muse Monitor, writes band powers and sensors beside the EEG."""
    channels, time = _named(table, r"raw[ _](tp9|af7|af8|tp10)"), table.find(_TIME)
    if not channels or time is None:
        return None
    return Layout(channels, time, _named(table, "elements"), unit="uV", event_rows=True)


def _openbci(table: Table, rows: list[Row]) -> Layout | None:
    """Before version 5 the columns have no names: a counter, the channels, and then the rest."""
    if channels := _named(table, r"exg channel.*"):
        return Layout(channels, table.find(_TIME), _named(table, _MARKER), unit="uV")
    if any(table.header) or not re.search(r"(?i)openbci|obci|sampleindex", "".join(table.preamble)):
        return None
    numbers = sum(map(is_number, rows[0][1])) - 1
    board = next((count for count in _OPENBCI_BOARDS if count <= numbers), numbers)
    count = min(int(_declared(table, "number of channels") or board), len(table.header) - 1)
    return Layout(list(range(1, count + 1)), unit="uV")


def _plain(table: Table, rows: list[Row], skip: int | None) -> Layout:
    time, markers = table.find(_TIME), _named(table, _MARKER)
    counter = 0 if any(table.header) and re.fullmatch(_COUNTER, table.header[0], re.I) else None
    unit = "" if table.find("TP9") is None else "uV"  # muse-lsl's
    return Layout(_numeric(table, rows, [counter, time, skip, *markers]), time, markers, unit=unit)


def _numeric(table: Table, rows: list[Row], others: Sequence[int | None]) -> list[int]:
    """Return the remaining columns that hold numbers."""
    columns = []
    for c, name in enumerate(table.header):
        if c in others:
            continue
        if any(re.search(r"\d", cells[c]) and not re.search("[:/]", cells[c]) for _, cells in rows):
            columns.append(c)
        else:
            table.notes.append(f"the column {name!r} holds no numbers and is left out")
    return columns
