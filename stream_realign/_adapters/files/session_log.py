"""Reading an output folder, which may have been cut off by a crash at any byte."""

import bisect
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec

from stream_realign._adapters.files import log_migrations
from stream_realign._adapters.files.config_file import load_config
from stream_realign._adapters.files.trial_table import RESPONSE_TIME, Finals
from stream_realign._adapters.zeromq.wire import KINDS, from_header
from stream_realign._base.state import from_array, part
from stream_realign._core.model_file import FORMAT, load_arrays
from stream_realign._core.settings import parse_config
from stream_realign._errors import UserError
from stream_realign._labels import Fields
from stream_realign.config import Config
from stream_realign.messages import (
    SCHEMA,
    ComponentEstimate,
    Detection,
    Early,
    Message,
    Quality,
    Score,
    Status,
    Trial,
)

MESSAGES, JOURNAL, SESSION = "messages.jsonl", "journal.jsonl", "session.json"
CONFIG, MODEL, TEMPLATES, TABLE = "config.yaml", "model.npz", "templates.npz", "trials.tsv"
SIDECAR, EVENTS, EVOKED = "trials.json", "realigned-events.txt", "templates-ave.fif"
SUMMARY, EPOCHS = "summary.tsv", "epochs.bin"
RECORDING = "recording.xdf"
START_MODEL = "start-model.npz"
REVISED = "revised.jsonl"  # after `configure`: the messages of the present settings, from the start
ONGOING = "ongoing"
REPORT = "report.html"

Recorded = Literal["wholly", "in part", "not"]
_SLOWEST = 10.0  # seconds: a later response answers something else, as in the next run


class Entry(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A line of the journal: a marker or a response as it arrived, or more about a trial.

    Its times are on the clock of the session's first run.
    """

    trial: int
    marker: tuple[str, str, float] | None = None  # condition, label, time
    fields: Fields | None = None  # of that marker, as is the next
    source: str | None = None
    final: dict[str, ComponentEstimate] | None = None
    columns: dict[str, str] | None = None  # formats 2 and 3 have `Trial.fields` here
    response: tuple[float, str] | None = None  # its time and label; `trial` is then 0


class Run(msgspec.Struct, frozen=True, kw_only=True):
    """One start of the service. Times are seconds."""

    run: str
    unix: float  # its LSL clock less Unix time
    shift: float = 0.0  # from its clock to the first run's
    down: float | None = None  # since the run before
    after_trial: int = 0


class About(msgspec.Struct, frozen=True, kw_only=True):
    """session.json. `start` is the first sample's time, from which trials.tsv counts."""

    format: int = FORMAT
    source: str = ""
    start: float | None = None
    model: str | None = None  # the name of the calibration that the session began with
    version: str = "0.1.0"  # of stream-realign; the first release did not record it
    config: dict[str, Any] | None = None  # the settings of its results; formats 1 to 3 lack them
    first_config: dict[str, Any] | None = None  # those that a live session began with
    settings: int = 1  # as in `status`
    frozen: bool = False  # whether it began so
    recorded: Recorded | None = None  # None if `analyze` made it
    runs: list[Run] = []

    def on_the_first_clock(self, message: Message) -> Message:
        """Return a message about an event with its time as the first run would have had it."""
        if len(self.runs) < 2 or not isinstance(message, Trial | Early | Score | Detection):
            return message
        shift = next((each.shift for each in self.runs if each.run == message.run), 0.0)
        if isinstance(message, Detection) and message.decided is not None:
            message = msgspec.structs.replace(message, decided=message.decided + shift)
        return msgspec.structs.replace(message, time=message.time + shift)


def describe_downtime(seconds: float, after_trial: int | None = None) -> str:
    when = "" if after_trial is None else f" after trial {after_trial}"
    return f"the service was down for {seconds:.0f} s{when}, so markers from then may be missing"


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


def read_settings(folder: Path) -> Config:
    """Return the settings of a folder's results, whatever has become of its config.yaml."""
    plain = read_about(folder).config
    return parse_config(plain) if plain else load_config(folder / CONFIG)


def config_differs(folder: Path, settings: Config | None = None) -> bool:
    """Return whether config.yaml is other than these settings, or than those of the results."""
    try:
        return load_config(folder / CONFIG) != (settings or read_settings(folder))
    except UserError:
        return bool(settings or read_about(folder).config)


def read_messages(
    folder: Path, topics: Collection[str], as_published: bool = False
) -> Iterator[Message]:
    """Yield the messages of some topics as the present settings give them, without their arrays."""
    about = read_about(folder)
    kinds = {f'{{"topic":"{topic}"'.encode(): KINDS[topic] for topic in topics}
    starts = tuple(kinds)
    name = MESSAGES if as_published or about.settings == 1 else REVISED
    for line in _lines(folder / name, starts):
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
            yield about.on_the_first_clock(message)


def read_course(folder: Path) -> list[Message]:
    """Return the trials, with the verdicts on either side of each reset and the last ones."""
    course: list[Message] = []
    last: dict[str, Quality] = {}
    for message in read_messages(folder, ["trial", "quality"]):
        if not isinstance(message, Quality):
            course.append(message)
            continue
        if not message.trials:
            course += filter(None, [last.get(message.condition), message])
        last[message.condition] = message
    return [*course, *last.values()]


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


def read_columns(folder: Path, trials: list[Trial]) -> dict[int, Fields]:
    """Return each trial's further cells. A response belongs to the last trial before it."""
    columns = {trial.trial: dict(trial.fields) for trial in trials if trial.fields}
    responses: dict[float, str] = {}
    markers = {trial.trial: (trial.time, trial.marker) for trial in trials}
    for entry in read_journal(folder):
        if entry.marker:  # after a crash, some have no trial
            markers.setdefault(entry.trial, (entry.marker[2], entry.marker[1]))
        columns |= {entry.trial: dict(entry.columns)} if entry.columns else {}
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
