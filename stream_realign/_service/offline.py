"""The engine over a recording: `analyze` and `compare`."""

import threading
import time
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec
import numpy as np

from stream_realign._acquisition.clock.stamps import describe_mismatch
from stream_realign._acquisition.markers import Conditions, is_response, matcher
from stream_realign._acquisition.steering import Standing
from stream_realign._adapters.files.checkpoints import save_checkpoint
from stream_realign._adapters.files.epoch_log import EpochLog
from stream_realign._adapters.files.output import OutputFolder, create_folder
from stream_realign._adapters.files.session_log import EPOCHS
from stream_realign._adapters.files.triggers import named_codes
from stream_realign._adapters.zeromq.wire import Sequencer, encode
from stream_realign._core.migrations import load_model
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._service.live.trial_worker import responses_of, revisions_of
from stream_realign._service.sharp_peaks import at_the_rate_needed
from stream_realign._service.warm_up import one_blas_thread
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.estimators._registry import available
from stream_realign.messages import Message, Quality, Status

Advance = Callable[[int], None]  # told of each number of samples done
_IF_ANALOGUE = " If the channel is analogue, list its name, and try `markers.threshold`."
_WRITE_EVERY = 1.0  # seconds; the recording is still there after a crash, so this can be seldom


def check_markers(recording: Recording, config: Config, calibrated: bool = False) -> list[str]:
    """Refuse a recording in which no marker is of use; warn of a condition that has none.

    Markers under `classify.unknown` are of use if the classifier is `calibrated`.
    """
    labels = [label for _, label in recording.markers]
    if config.markers.channel is not None:
        labels = [label for _, label in named_codes(recording, config.markers, matcher(config))]
    conditions = Conditions(config.conditions)
    problem = conditions.describe_unmatched(labels)
    if problem and not any(conditions.match(label) for label in set(labels)):
        if not (calibrated and any(matcher(config)(label) == "" for label in set(labels))):
            raise UserError(problem + _IF_ANALOGUE * (config.markers.channel is not None))
        problem = None
    problems = [problem] if problem else []
    if config.markers.response and not any(map(is_response(config.markers), labels)):
        problems.append(
            f"no marker is a response, {listing(config.markers.response)}, so no trial has a "
            f"response time. The markers there are: {listing(dict.fromkeys(labels))}"
        )
    times = np.array([moment for moment, _ in recording.markers]) + config.markers.offset
    low, high = np.nanmin(recording.stamps), np.nanmax(recording.stamps)
    if times.size and not ((low <= times) & (times <= high)).any():
        mismatch = (
            describe_mismatch(float(times[0]), float(low))
            or "check their unit and `markers.offset`"
        )
        raise UserError(f"No marker lies within the signal: {mismatch}.")
    return problems


def analyze(
    recording: Recording,
    config: Config,
    out: Path,
    model: Path | None,
    frozen: bool,
    stop: threading.Event,
    advance: Advance,
    watch: Callable[[Message], None],
) -> str:
    """Write an output folder, and return what could not be written, if anything.

    If `stop` is set, the folder is complete as far as the analysis came.
    """
    one_blas_thread()
    saved = load_model(model) if model else None
    asked = config
    config = at_the_rate_needed(asked, recording, saved)
    epochs = EpochLog(out / EPOCHS)
    engine = Pipeline(config, recording.described, recording.rate, recording.unit, epochs=epochs)
    notes = recording.notes + check_markers(recording, config, calibrated=bool(model))
    if config != asked and config.align:
        notes.append(f"the response is sharp, so it is aligned at {config.align.rate:g} Hz")
    if saved:
        engine.restore(saved, same_session=False)
    engine.intake.steering.standing = Standing(frozen=frozen)
    engine.analyses.set_frozen(frozen)
    create_folder(out, config, recording.name, model)
    folder, sequencer = OutputFolder(out, epochs), Sequencer(uuid.uuid4().hex[:12])
    folder.begin(float(recording.stamps[0]))

    def log(messages: Iterable[Message]) -> None:
        for message in map(sequencer.stamp, messages):
            folder.add(message, encode(message)[1])
            watch(message)
        folder.note(revisions_of(engine) + responses_of(engine))

    log(engine.analyses.announce())
    written = time.monotonic()
    for count, messages in play(engine, recording):
        log(messages)
        advance(count)
        if time.monotonic() - written > _WRITE_EVERY:
            folder.flush()
            written = time.monotonic()
        if stop.is_set() and count:
            notes.append("the analysis was interrupted before the end of the recording")
            log(engine.finish(notes[-1]))
            break
    fields = engine.status_fields()
    fields["warnings"] = list(dict.fromkeys(notes + fields["warnings"]))
    signal = {"name": recording.name, "channels": len(recording.channels), "rate": recording.rate}
    log([Status(state="stopped", streams={"signal": signal}, **fields)])
    folder.flush()
    save_checkpoint(out, engine.state(), list(folder.templates.values()))
    folder.finish()
    return folder.problem


def compare(
    recording: Recording, config: Config, advance: Advance
) -> tuple[list[Quality], dict[str, str]]:
    """Return every method's last verdicts, and why each method that failed did so.

    The config's options apply to its own method only.
    """
    if config.align is None:
        raise UserError("compare needs an `align` section in the config, for its windows.")
    one_blas_thread()
    replace = msgspec.structs.replace
    onsets = config.onsets if config.align.feature == "envelope" else None
    results: list[Quality] = []
    errors: dict[str, Exception] = {}
    for method in available():
        options = config.align.options if method == config.align.method else {}
        align = replace(config.align, method=method, options=options, tune=False, early=False)
        latest: dict[str, Quality] = {}
        left = len(recording.stamps)
        try:
            settings = replace(config, align=align, onsets=onsets, classify=None, detect=None)
            engine = Pipeline(settings, recording.described, recording.rate)
            for count, messages in play(engine, recording):
                latest |= {m.condition: m for m in messages if isinstance(m, Quality)}
                left -= count
                advance(count)
                if engine.faults.count:  # a session would go on, but a comparison need not
                    raise UserError(engine.faults.last.partition("; ")[0])
            results += latest.values()
        except Exception as error:  # another package's estimator may raise anything
            errors[method] = error
            advance(left)
    if len(errors) == len(available()):  # then the fault is not a method's
        raise errors[next(iter(errors))]
    failures = {m: str(e) if isinstance(e, UserError) else repr(e) for m, e in errors.items()}
    return sorted(results, key=lambda quality: quality.condition), failures
