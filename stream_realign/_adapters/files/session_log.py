"""Reading an output folder, which may have been cut off by a crash at any byte."""

import bisect
from collections.abc import Collection, Iterator
from pathlib import Path

import msgspec

from stream_realign._adapters.files import log_migrations
from stream_realign._adapters.files.trial_table import RESPONSE_TIME, Finals
from stream_realign._adapters.zeromq.wire import KINDS, from_header
from stream_realign._base.state import from_array, part
from stream_realign._core.model_file import FORMAT, load_arrays
from stream_realign._errors import UserError
from stream_realign.messages import SCHEMA, ComponentEstimate, Message, Status, Trial

MESSAGES, JOURNAL, SESSION = "messages.jsonl", "journal.jsonl", "session.json"
CONFIG, MODEL, TEMPLATES, TABLE = "config.yaml", "model.npz", "templates.npz", "trials.tsv"
SIDECAR, EVENTS, EVOKED = "trials.json", "realigned-events.txt", "templates-ave.fif"
SUMMARY, EPOCHS = "summary.tsv", "epochs.bin"

_SLOWEST = 10.0  # seconds: a later response answers something else, as in the next run


class Entry(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A line of the journal: a marker or a response as it arrived, or more about a trial."""

    trial: int
    marker: tuple[str, str, float] | None = None  # condition, label, time
    final: dict[str, ComponentEstimate] | None = None
    columns: dict[str, str] | None = None  # from an events table or the epochs' metadata
    response: tuple[float, str] | None = None  # its time and label; `trial` is then 0


class About(msgspec.Struct, frozen=True, kw_only=True):
    """session.json. `start` is the first sample's time, from which trials.tsv counts."""

    format: int = FORMAT
    source: str = ""
    start: float | None = None
    model: str | None = None  # the name of the calibration that the session began with
    version: str = "0.1.0"  # of stream-realign; the first release did not record it


def read_about(folder: Path) -> About:
    try:
        about = msgspec.json.decode((folder / SESSION).read_bytes(), type=About)
    except (OSError, ValueError):
        raise UserError(
            f"{folder} is not an output folder: it has no readable {SESSION}."
        ) from None
    if about.format > FORMAT:
        raise UserError(
            f"{folder} has format {about.format}, from a newer stream-realign. Upgrade."
        )
    return about


def read_messages(folder: Path, topics: Collection[str]) -> Iterator[Message]:
    """Yield the logged messages of some topics, without their arrays."""
    kinds = {f'{{"topic":"{topic}"'.encode(): KINDS[topic] for topic in topics}
    starts = tuple(kinds)
    for line in _lines(folder / MESSAGES, starts):
        kind = kinds[line[: line.index(b'"', len(b'{"topic":"')) + 1]]
        try:
            message = None
            if "arrays" not in kind.__struct_fields__ and kind.topic not in log_migrations.TOPICS:
                message = msgspec.json.decode(line, type=kind)
            if message is None or message.schema != SCHEMA:
                message = from_header(log_migrations.upgraded(msgspec.json.decode(line)), {})
        except (msgspec.DecodeError, UnicodeError):  # the line that a crash cut short
            continue
        if message:
            yield message


def read_rate(folder: Path) -> float | None:
    """Return the signal's nominal rate, as the first status that knew it gave it."""
    for status in read_messages(folder, ["status"]):
        if isinstance(status, Status) and (rate := status.streams.get("signal", {}).get("rate")):
            return float(rate)
    return None


def read_trials(folder: Path) -> list[Trial]:
    trials = [m for m in read_messages(folder, ["trial"]) if isinstance(m, Trial)]
    return sorted(trials, key=lambda trial: trial.trial)


def read_journal(folder: Path) -> Iterator[Entry]:
    for line in _lines(folder / JOURNAL, (b"{",)):
        try:
            yield msgspec.json.decode(line, type=Entry)
        except ValueError:  # the line that a crash cut short
            continue


def read_finals(folder: Path) -> Finals:
    return {entry.trial: entry.final for entry in read_journal(folder) if entry.final}


def read_columns(folder: Path, trials: list[Trial]) -> dict[int, dict[str, str]]:
    """Return each trial's further cells. A response belongs to the last trial before it."""
    columns: dict[int, dict[str, str]] = {}
    responses: dict[float, str] = {}
    markers = {trial.trial: (trial.time, trial.marker) for trial in trials}
    for entry in read_journal(folder):
        if entry.marker:  # after a crash, some have no trial
            markers.setdefault(entry.trial, (entry.marker[2], entry.marker[1]))
        columns |= {entry.trial: entry.columns} if entry.columns else {}
        responses.update([entry.response] if entry.response else [])
    if responses:
        for row in (row for row in columns.values() if RESPONSE_TIME in row):
            row[f"{RESPONSE_TIME}_source"] = row.pop(RESPONSE_TIME)
        labels = set(responses.values())  # a condition may be locked to the responses
        stimuli = sorted((time, n) for n, (time, label) in markers.items() if label not in labels)
        for time in sorted(responses, reverse=True):  # so that a trial's first one stays
            if (place := bisect.bisect_left(stimuli, (time,))) and time < stimuli[place - 1][
                0
            ] + _SLOWEST:
                start, trial = stimuli[place - 1]
                columns[trial] = columns.get(trial, {}) | {RESPONSE_TIME: f"{time - start:.6f}"}
    return columns


def read_templates(folder: Path) -> Iterator[Message]:
    """Yield each condition's last saved template, with its arrays."""
    if (folder / TEMPLATES).exists():
        saved = load_arrays(folder / TEMPLATES, "template")
        for i, header in enumerate(from_array(saved["headers"])):
            if template := from_header(log_migrations.upgraded(header), part(str(i), saved)):
                yield template


def _lines(path: Path, starts: tuple[bytes, ...]) -> Iterator[bytes]:
    if path.exists():
        with path.open("rb") as file:
            yield from (line for line in file if line.startswith(starts))
