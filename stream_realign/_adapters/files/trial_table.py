"""trials.tsv in the BIDS events style, its sidecar, and the realigned events."""

import csv
import io
import json
from collections.abc import Iterable
from typing import Any

from stream_realign._adapters.files.text import printable, spreadsheet_safe
from stream_realign.messages import ComponentEstimate, Trial

Finals = dict[int, dict[str, ComponentEstimate]]  # trial -> the last re-estimate
_FIXED = {
    "onset": ("The marker, from the first sample", "s"),
    "duration": ("Always 0", "s"),
    "trial_type": ("The condition", None),
    "trial": ("The trial's number, in marker order", None),
    "marker": ("The marker's label; an apostrophe precedes one that looks like a formula", None),
    "time": ("The marker, on the clock of the messages", "s"),
    "status": ("ok, calibrating or rejected", None),
    "reason": ("Why the trial was rejected", None),
}
_COMPONENT = {
    "latency": ("From the marker to the component's anchor", "s"),
    "low": ("The lower end of the latency's 90 % interval", "s"),
    "high": ("The upper end of the latency's 90 % interval", "s"),
    "amplitude": ("The component's size; 1 is the template's", None),
    "p_response": ("The probability that there was a response", None),
}
_CHANNEL = {
    "onset": ("From the marker to the fitted start of the broadband burst", "s"),
    "crossing": ("From the marker to the threshold crossing", "s"),
}


class Columns:
    """The table's columns, which grow as components and channels turn up."""

    def __init__(self, start: float) -> None:
        self._start = start
        self._components: dict[str, None] = {}
        self._channels: dict[str, None] = {}

    def admit(self, components: Iterable[str], channels: Iterable[str]) -> bool:
        """Make room for these, and return whether that added a column."""
        before = len(self._components) + len(self._channels)
        self._components |= dict.fromkeys(components)
        self._channels |= dict.fromkeys(channels)
        return len(self._components) + len(self._channels) > before

    def header(self) -> bytes:
        return _line(self._described())

    def row(self, trial: Trial, final: dict[str, ComponentEstimate]) -> bytes:
        cells: list[Any] = [trial.time - self._start, 0, trial.condition, trial.trial, trial.marker]
        cells += [trial.time, trial.status, trial.reason]
        for name in self._components:
            for estimates in (trial.components, final):
                e = estimates.get(name, ComponentEstimate())
                cells += [e.latency, *(e.interval or (None, None)), e.amplitude, e.p_response]
        for name in self._channels:
            cells += [trial.onsets.get(name), trial.crossings.get(name)]
        return _line(cells)

    def sidecar(self) -> bytes:
        columns = {
            spreadsheet_safe(name): {"Description": text} | ({"Units": unit} if unit else {})
            for name, (text, unit) in self._described().items()
        }
        return json.dumps(columns, indent=2, ensure_ascii=False).encode()

    def _described(self) -> dict[str, tuple[str, str | None]]:
        columns = dict(_FIXED)
        for name in self._components:
            for suffix, when in (("", "as published"), ("_final", "as re-estimated at the end")):
                for field, (text, unit) in _COMPONENT.items():
                    columns[f"{name}_{field}{suffix}"] = f"{text}, {when}", unit
        return columns | {
            f"{c}_{field}": about for c in self._channels for field, about in _CHANNEL.items()
        }


def realigned_events(trials: list[Trial], finals: Finals, start: float) -> bytes:
    """Return each component's moment in each trial, as text for `mne.read_annotations`."""
    lines = ["# MNE-Annotations", "# onset, duration, description"]
    for trial in trials:
        for name, estimate in (finals.get(trial.trial) or trial.components).items():
            if estimate.latency is not None:
                label = printable(f"{trial.condition}/{name}").translate(
                    {ord(","): ";", ord("#"): "_"}
                )
                label = spreadsheet_safe(label).encode("ascii", "backslashreplace").decode()
                lines.append(f"{trial.time + estimate.latency - start:.6f},0.0,{label}")
    return "\n".join([*lines, ""]).encode()


def _line(cells: Iterable[Any]) -> bytes:
    def text(cell: Any) -> str:
        if isinstance(cell, str):
            return spreadsheet_safe(cell)
        return "n/a" if cell is None else f"{cell:.6f}" if isinstance(cell, float) else str(cell)

    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="\n").writerow(map(text, cells))
    return line.getvalue().encode()
