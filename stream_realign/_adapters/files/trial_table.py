"""trials.tsv in the BIDS events style, its sidecar, and the realigned events."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from stream_realign._adapters.files.text import printable, spreadsheet_safe
from stream_realign._labels import Fields
from stream_realign.messages import ComponentEstimate, Early, Score, Trial

Finals = dict[int, dict[str, ComponentEstimate]]  # trial -> the last re-estimate
RESPONSE_TIME = "response_time"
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
    "shift": ("How much later the trial is than the session's usual one", "s"),
}
_CHANNEL = {
    "onset": ("From the marker to the fitted start of the broadband burst", "s"),
    "crossing": ("From the marker to the threshold crossing", "s"),
}
_SAMPLE = ("The marker's sample, counted from 0; unlike onset, it does not count gaps", None)
_BURST = {
    "onset_low": ("The lower end of the onset's 90 % interval", "s"),
    "onset_high": ("The upper end of the onset's 90 % interval", "s"),
    "p_burst": ("The probability that there was a broadband burst", None),
}
_ELAPSED = ("From the marker to the last sample that the early estimate used", "s")
_RESPONSE = ("From the marker to the participant's first response", "s")
_SOURCE = ("As in the marker, the events table or the epochs' metadata", None)
_STEERED = {
    "block": ("The label of the marker that began the trial's block", None),
    "source": ("The name of the marker's stream", None),
    "learned": ("Whether the calibration learned from the trial when it came", None),
    "counted": ("False in a pause: the trial is then part of no average and no test", None),
}
_MOST_FIELDS = 200  # columns: some programs make up new names as they go
_SCORE = ("The classifier's evidence for a target, before this trial was learned", None)


class Columns:
    """The table's columns, which grow as components and channels turn up."""

    def __init__(self, start: float, further: dict[int, Fields] | None = None) -> None:
        """`further` has each trial's cells beside its message's `fields`, or in their place."""
        self._start, self._further = start, further or {}
        self._others: dict[str, None] = {}
        self._steered: set[str] = set()
        self._components: dict[str, None] = {}
        self._channels: dict[str, None] = {}
        self._bursts: dict[str, None] = {}
        self._sampled = False
        self._early: dict[str, None] = {}  # the components that have had an early estimate
        self._scored = False
        self._earlies: dict[int, Early] = {}  # these two wait for their trial's row
        self._scores: dict[tuple[float, str], Score] = {}

    def expect(self, message: Early | Score) -> None:
        """Keep a message that comes before its trial's."""
        if isinstance(message, Early):
            self._earlies[message.trial] = message
        elif message.condition is not None:
            self._scores[message.time, message.marker] = message

    def admit(self, trial: Trial, final: Iterable[str] = ()) -> bool:
        """Make room for a trial and its final components; return whether that added a column."""
        before = self._size()
        self._components |= dict.fromkeys([*trial.components, *final])
        self._channels |= dict.fromkeys(trial.onsets)
        self._bursts |= dict.fromkeys([*trial.onset_intervals, *trial.p_burst])
        self._sampled |= trial.sample is not None
        if early := self._earlies.get(trial.trial):
            self._early |= dict.fromkeys(early.components)
        self._scored |= (trial.time, trial.marker) in self._scores
        self._steered |= {name for name in _STEERED if getattr(trial, name) is not None}
        for name in self._further.get(trial.trial, trial.fields):
            if len(self._others) < _MOST_FIELDS:
                self._others[name] = None
        return self._size() > before

    def _size(self) -> int:
        named = (
            self._components,
            self._channels,
            self._bursts,
            self._early,
            self._others,
            self._steered,
        )
        return sum(map(len, named)) + self._sampled + self._scored

    def header(self) -> bytes:
        return tsv_line(self._described())

    def row(self, trial: Trial, final: dict[str, ComponentEstimate]) -> bytes:
        cells: list[Any] = [trial.time - self._start, 0, trial.condition, trial.trial, trial.marker]
        cells += [trial.time, trial.status, trial.reason]
        for name in self._components:
            for estimates in (trial.components, final):
                cells += _cells(estimates.get(name))
        for name in self._channels:
            cells += [trial.onsets.get(name), trial.crossings.get(name)]
        if self._sampled:
            cells.append(None if trial.sample is None else round(trial.sample))
        for name in self._bursts:
            cells += [*trial.onset_intervals.get(name, (None, None)), trial.p_burst.get(name)]
        early = self._earlies.pop(trial.trial, None)
        for name in self._early:
            cells += _cells(early.components.get(name) if early else None)
        if self._early:
            cells.append(early.elapsed if early else None)
        if self._scored:
            score = self._scores.pop((trial.time, trial.marker), None)
            cells.append(score.log_likelihood_ratio if score else None)
        cells += [getattr(trial, name) for name in _STEERED if name in self._steered]
        fields = self._further.get(trial.trial, trial.fields)
        return tsv_line(cells + [_field(fields.get(name)) for name in self._others])

    def sidecar(self) -> bytes:
        return tsv_sidecar(self._described())

    def _described(self) -> dict[str, tuple[str, str | None]]:
        columns = dict(_FIXED)
        for name in self._components:
            for suffix, when in (("", "as published"), ("_final", "as re-estimated at the end")):
                for field, (text, unit) in _COMPONENT.items():
                    columns[f"{name}_{field}{suffix}"] = f"{text}, {when}", unit
        columns |= {f"{c}_{k}": about for c in self._channels for k, about in _CHANNEL.items()}
        columns |= {"sample": _SAMPLE} if self._sampled else {}
        columns |= {f"{c}_{k}": about for c in self._bursts for k, about in _BURST.items()}
        for name in self._early:
            for field, (text, unit) in _COMPONENT.items():
                columns[f"{name}_{field}_early"] = f"{text}, as published early", unit
        columns |= {"elapsed_early": _ELAPSED} if self._early else {}
        columns |= {"log_likelihood_ratio": _SCORE} if self._scored else {}
        columns |= {name: about for name, about in _STEERED.items() if name in self._steered}
        for given in self._others:
            name = given
            while name in columns:
                name += "_source"
            columns[name] = _RESPONSE if name == RESPONSE_TIME else _SOURCE
        return columns


def _cells(estimate: ComponentEstimate | None) -> list[float | None]:
    e = estimate or ComponentEstimate()
    return [e.latency, *(e.interval or (None, None)), e.amplitude, e.p_response, e.shift]


def _field(value: object) -> str | None:
    """Return a marker's field with all its digits, and a list or an object as JSON."""
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


def is_edited(old: bytes, new: bytes) -> bool:
    """Return whether a table holds anything that the one to replace it lacks.

    Final estimates and response times may come later, and a crash may have cut the last line short.
    """
    if not old or old == new:
        return False
    (names, *rows), (known, *fresh) = (
        [line.split(b"\t") for line in table.splitlines()] for table in (old, new)
    )
    if not set(names) <= set(known):
        return True
    late = b"_final", RESPONSE_TIME.encode()
    fixed = [i for i, name in enumerate(names) if not name.endswith(late)]
    places = [known.index(names[i]) for i in fixed]
    ours = {tuple(row[i] for i in places) for row in fresh}
    whole = [row for row in rows[: None if old.endswith(b"\n") else -1] if len(row) == len(names)]
    return any(tuple(row[i] for i in fixed) not in ours for row in whole)


def realigned_events(
    trials: list[Trial], finals: Finals, start: float, rate: float | None
) -> bytes:
    """Return each component's moment in each trial, as text for `mne.read_annotations`.

    MNE's time is the sample's number over the nominal `rate`, so it does not pass during a gap.
    The clock serves where the sample is not known, and after a restart, which counts anew.
    """
    one_run = len({trial.run for trial in trials}) == 1
    lines = ["# MNE-Annotations", "# onset, duration, description"]
    for trial in trials:
        marker = trial.time - start
        if rate and one_run and trial.sample is not None:
            marker = trial.sample / rate
        for name, estimate in (finals.get(trial.trial) or trial.components).items():
            if estimate.latency is not None:
                label = _annotation(f"{trial.condition}/{name}")
                lines.append(f"{marker + estimate.latency:.6f},0.0,{label}")
    return "\n".join([*lines, ""]).encode()


@lru_cache(maxsize=1024)
def _annotation(label: str) -> str:
    label = printable(label).translate({ord(","): ";", ord("#"): "_"})
    return spreadsheet_safe(label).encode("ascii", "backslashreplace").decode()


def tsv_line(cells: Iterable[Any]) -> bytes:
    """Return a row in the BIDS style, in which text stays text."""
    return ("\t".join(map(_cell, cells)) + "\n").encode()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6f}"
    return "n/a" if value is None else _quoted(value) if isinstance(value, str) else str(value)


@lru_cache(maxsize=1024)
def _quoted(text: str) -> str:
    safe = spreadsheet_safe(text)  # it has no tab or line break left
    return '"' + safe.replace('"', '""') + '"' if '"' in safe else safe


def tsv_sidecar(columns: dict[str, tuple[str, str | None]]) -> bytes:
    """Return the BIDS sidecar of columns, each given as its description and unit."""
    described = {
        spreadsheet_safe(name): {"Description": text} | ({"Units": unit} if unit else {})
        for name, (text, unit) in columns.items()
    }
    return json.dumps(described, indent=2, ensure_ascii=False).encode()
