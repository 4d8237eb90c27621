"""The engine over a recording: `analyze` and `compare`."""

import threading
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec
import numpy as np

from stream_realign._adapters.files.checkpoints import save_checkpoint
from stream_realign._adapters.files.output import OutputFolder, create_folder
from stream_realign._adapters.zeromq.wire import Sequencer, encode
from stream_realign._engine.acquisition.channels import index_of
from stream_realign._engine.acquisition.markers import Conditions, Trigger
from stream_realign._engine.acquisition.stamps import describe_mismatch
from stream_realign._engine.engine import Engine
from stream_realign._engine.playback import play
from stream_realign._errors import UserError
from stream_realign._model_file import load_model
from stream_realign._recording import Recording
from stream_realign._service.live.trial_worker import revisions_of
from stream_realign._service.warm_up import one_blas_thread
from stream_realign.config import Config
from stream_realign.estimators._registry import available
from stream_realign.messages import Message, Quality, Status

Advance = Callable[[int], None]  # told of each number of samples done


def check_markers(recording: Recording, config: Config) -> list[str]:
    """Refuse a recording in which no marker makes a trial; warn of a condition that has none."""
    labels = [label for _, label in recording.markers]
    if config.markers.channel is not None:
        column = index_of(config.markers.channel, recording.channels, "markers.channel")
        labels = [
            label for _, label in Trigger(config.markers.mask).edges(recording.samples[:, column])
        ]
    conditions = Conditions(config.conditions)
    problem = conditions.describe_unmatched(labels)
    if problem and not any(conditions.match(label) for label in set(labels)):
        raise UserError(problem)
    times = np.array([time for time, _ in recording.markers]) + config.markers.offset
    low, high = np.nanmin(recording.stamps), np.nanmax(recording.stamps)
    if times.size and not ((low <= times) & (times <= high)).any():
        mismatch = (
            describe_mismatch(float(times[0]), float(low))
            or "check their unit and `markers.offset`"
        )
        raise UserError(f"No marker lies within the signal: {mismatch}.")
    return [problem] if problem else []


def analyze(
    recording: Recording,
    config: Config,
    out: Path,
    model: Path | None,
    frozen: bool,
    stop: threading.Event,
    advance: Advance,
    watch: Callable[[Message], None],
) -> None:
    """Write an output folder. If `stop` is set, it is complete as far as the analysis came."""
    one_blas_thread()
    engine = Engine(config, recording.described, recording.rate, recording.unit)
    notes = recording.notes + check_markers(recording, config)
    if model:
        engine._restore(load_model(model), same_session=False)
    if frozen:
        engine.freeze()
    create_folder(out, config, recording.name)
    folder, sequencer = OutputFolder(out), Sequencer(uuid.uuid4().hex[:12])
    folder.begin(float(recording.stamps[0]))

    def log(messages: Iterable[Message]) -> None:
        for message in map(sequencer.stamp, messages):
            folder.add(message, encode(message)[1])
            watch(message)
        folder.note(revisions_of(engine))
        folder.flush()

    log(engine._processor.announce())
    for count, messages in play(engine, recording):
        log(messages)
        advance(count)
        if stop.is_set() and count:
            notes.append("the analysis was interrupted before the end of the recording")
            log(engine._finish(notes[-1]))
            break
    fields = engine._status_fields()
    fields["warnings"] = list(dict.fromkeys(notes + fields["warnings"]))
    signal = {"name": recording.name, "channels": len(recording.channels), "rate": recording.rate}
    log([Status(state="stopped", streams={"signal": signal}, frozen=frozen, **fields)])
    save_checkpoint(out, engine._state(), list(folder.templates.values()))
    folder.finish()
    if folder.problem:
        raise UserError(f"The output is incomplete: {folder.problem}.")


def compare(recording: Recording, config: Config, advance: Advance) -> list[Quality]:
    """Return every method's last verdicts. The config's options apply to its own method only."""
    if config.align is None:
        raise UserError("compare needs an `align` section in the config, for its windows.")
    one_blas_thread()
    latest: dict[tuple[str, str], Quality] = {}
    replace = msgspec.structs.replace
    onsets = config.onsets if config.align.feature == "envelope" else None
    for method in available():
        options = config.align.options if method == config.align.method else {}
        align = replace(config.align, method=method, options=options, tune=False)
        engine = Engine(
            replace(config, align=align, onsets=onsets), recording.described, recording.rate
        )
        for count, messages in play(engine, recording):
            latest |= {(m.condition, method): m for m in messages if isinstance(m, Quality)}
            advance(count)
    return sorted(latest.values(), key=lambda quality: quality.condition)
