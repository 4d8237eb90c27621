"""Beginning a live session's folder, or finding out from one where its session stood."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from stream_realign._acquisition.steering import Standing
from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files.config_file import plain_config
from stream_realign._adapters.files.output import create_folder
from stream_realign._adapters.files.session_log import About, Recorded, Run
from stream_realign._adapters.lsl.library import lsl, unix_offset
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import State
from stream_realign._core.compatibility import with_free_settings
from stream_realign._core.migrations import load_model
from stream_realign._core.model_file import LOG_MISSING, save_arrays
from stream_realign._detection.detector import GivenTemplates
from stream_realign._errors import UserError
from stream_realign._service.live.session import Beginning
from stream_realign.config import Config
from stream_realign.messages import Status, Trial

_SAME_BOOT = 2.0  # seconds by which the system's clock may have been corrected against LSL's
NO_RECORDING = (
    "This session was not recorded from its start, so other settings cannot be applied to its "
    "earlier trials. Go on with its own, or begin a new session, with this one as --model."
)
_CHANGES_HOLD = (
    "it was resumed with its first config, but the settings that had been changed still held. "
    "`control configure` goes back to the first"
)


@dataclass(frozen=True)
class Start:
    """Where a session writes, and what it starts from."""

    out: Path | None = None
    resume: bool = False  # carry on in `out`
    model: Path | None = None
    frozen: bool = False
    record: bool = True
    given: GivenTemplates | None = None  # then it only detects: it reads no markers and no commands


@dataclass(frozen=True)
class Opening:
    """How a run of the service begins."""

    config: Config  # the settings that publish first
    runs: list[Run]  # the last is this one
    beginning: Beginning
    from_the_start: Beginning  # for settings that are applied to the whole session
    records: bool
    recorded: Recorded  # the session so far, with this run
    to_apply: Config | None = None  # settings that are yet to catch up with the session
    unfinished: list[RawEpoch] = field(default_factory=list)  # trials that a crash left open
    signal: dict[str, Any] = field(default_factory=dict)  # the one to wait for, as in `status`
    keeps_changes: bool = False  # of the settings, though the first ones were asked for

    @property
    def warnings(self) -> list[str]:
        later = [run for run in self.runs if run.down is not None]
        downtimes = [log.describe_downtime(run.down or 0.0, run.after_trial) for run in later]
        return downtimes + [_CHANGES_HOLD] * self.keeps_changes


def new_session(config: Config, start: Start, run: str) -> Opening:
    prior = load_model(start.model) if start.model else None
    beginning = Beginning(prior, standing=Standing(frozen=start.frozen), given=start.given)
    runs = [Run(run=run, unix=unix_offset())]
    records = bool(start.out and start.record)
    return Opening(config, runs, beginning, beginning, records, "wholly" if records else "not")


def create_session_folder(out: Path, start: Start, opening: Opening) -> None:
    about: dict[str, Any] = {
        "frozen": start.frozen,
        "recorded": opening.recorded,
        "runs": opening.runs,
    }
    about["first_config"] = plain_config(opening.config)
    create_folder(out, opening.config, "live", start.model, **about)
    if prior := opening.beginning.prior:
        whole = {name: array for name, array in prior.items() if name != LOG_MISSING}
        save_arrays(out / log.START_MODEL, whole)


def resumed_session(asked: Config, start: Start, run: str) -> Opening:
    """The folder's settings publish first, on the streams and sockets that are `asked` for."""
    assert start.out
    folder = start.out
    about = log.read_about(folder)
    used = log.read_settings(folder)
    keeps_changes = plain_config(asked) == about.first_config and about.settings > 1
    if keeps_changes:  # the first command was given again
        asked = replace(used, publish=asked.publish)
    config = with_free_settings(used, asked)
    is_recorded = about.recorded == "wholly" and start.record and (folder / log.RECORDING).exists()
    if config != asked and not is_recorded:
        raise UserError(NO_RECORDING)

    standing = Standing(frozen=about.frozen)
    signal: dict[str, Any] = {}
    for status in log.read_messages(folder, ["status"], as_published=True):
        assert isinstance(status, Status)
        standing = Standing(status.frozen, status.paused, status.block)
        signal |= status.streams.get("signal", {})
    if _names_another(asked, used):
        signal = {}

    trials = log.read_trials(folder)
    told = {trial.trial for trial in trials}
    journal = {e.trial: e for e in log.read_journal(folder) if e.marker and e.trial not in told}
    published = log.read_messages(folder, ["trial"], as_published=True)
    count = max([0, *told, *journal, *(m.trial for m in published if isinstance(m, Trial))])
    latest = max((trial.time for trial in trials), default=about.start)
    this_run = _next_run(folder, about, run, count, latest)
    unfinished = [_as_epoch(entry, this_run.shift, standing) for entry in journal.values()]

    prior = _model_in(folder / log.START_MODEL)
    standing = standing._replace(frozen=standing.frozen or start.frozen)
    earlier = about.runs or [Run(run="", unix=0.0)]
    return Opening(
        config=config,
        runs=[*earlier, this_run],
        beginning=Beginning(prior, _model_in(folder / log.MODEL), count, standing),
        from_the_start=Beginning(prior, standing=Standing(frozen=about.frozen)),
        records=start.record and about.recorded != "not",
        recorded="wholly" if is_recorded else "not" if about.recorded == "not" else "in part",
        to_apply=asked if is_recorded and replace(used, publish=asked.publish) != asked else None,
        unfinished=unfinished,
        signal=signal,
        keeps_changes=keeps_changes,
    )


def _names_another(asked: Config, used: Config) -> bool:
    new = asked.signal
    old = used.signal
    return new.name not in (None, old.name) or new.source_id not in (None, old.source_id)


def _next_run(folder: Path, about: About, run: str, trials: int, latest: float | None) -> Run:
    """LSL's clock counts from the computer's start. Unix time tells how a reboot moved it."""
    unix = unix_offset()
    log_file = folder / log.MESSAGES
    down = max(time.time() - log_file.stat().st_mtime, 0.0) if log_file.exists() else 0.0
    now = lsl().local_clock()
    shift = 0.0
    if about.runs:
        last = about.runs[-1]
        moved = last.unix - unix
        shift = last.shift + (moved if abs(moved) > _SAME_BOOT else 0.0)
    elif latest is not None and now < latest:
        shift = latest + down - now
    return Run(run=run, unix=unix, shift=shift, down=down, after_trial=trials)


def _as_epoch(entry: log.Entry, shift: float, standing: Standing) -> RawEpoch:
    assert entry.marker
    condition, label, when = entry.marker
    fields = entry.fields or {}
    return RawEpoch(
        entry.trial,
        condition,
        label,
        when - shift,
        fields=fields,
        source=entry.source,
        block=standing.block,
        counted=not standing.paused,
    )


def _model_in(path: Path) -> State | None:
    return load_model(path) if path.exists() else None
