"""Driving the engine in tests."""

from dataclasses import replace

import numpy as np

from stream_realign import Engine
from stream_realign._adapters.files.session_log import read_messages, read_templates
from stream_realign._core.migrations import load_model
from stream_realign._core.model_file import save_arrays
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._core.settings import parse_config
from stream_realign._simulation.session import jitter_reduction
from stream_realign.messages import Template, Trial
from stream_realign.messages._summaries import is_final


def build(session, **align):
    config = session.config | ({"align": session.config["align"] | align} if align else {})
    recording = session.recording
    return Pipeline(parse_config(config), recording.described, recording.rate, recording.unit)


def feed(engine, recording, size=None):
    return [message for _, messages in play(engine, recording, size) for message in messages]


def run(session, size=None, **align):
    return feed(build(session, **align), session.recording, size)


def changed(session, config=None, **fields):
    """Return the session with other recording fields, and more config."""
    recording = replace(session.recording, **fields)
    return replace(session, recording=recording, config=session.config | (config or {}))


def of(kind, messages):
    return [message for message in messages if isinstance(message, kind)]


def running_and_final(kind, messages, condition=None):
    """Return the last running `Quality` or `Contrast` of a whole session, and the final one."""
    assert any(map(is_final, of(Template, messages)[-2:])), "the final analysis was not made"
    found = [m for m in of(kind, messages) if condition is None or m.condition == condition]
    running, final = found[-2:]
    return running, final


def logged(folder):
    """Return the summaries in an output folder, in the order in which they were sent."""
    return [*read_messages(folder, ["quality", "contrast"]), *read_templates(folder)]


def trials(messages):
    return sorted(of(Trial, messages), key=lambda trial: trial.trial)


def values(messages, component="response", field="latency"):
    found = [getattr(t.components.get(component), field, None) for t in trials(messages)]
    return np.array([np.nan if value is None else value for value in found])


def rejected(messages):
    return {t.trial: t.reason for t in trials(messages) if t.status == "rejected"}


def reduction(messages, session, component="response", start=20):
    """Return the jitter reduction on the trials that have an estimate."""
    found, truth = values(messages, component)[start:], session.latencies[component][start:]
    return jitter_reduction(found[np.isfinite(found)], truth[np.isfinite(found)])


def save(engine, path):
    save_arrays(path, engine.state())


def load(engine, path, same_session=False):
    engine.restore(load_model(path), same_session)
    return engine.analyses.announce()


def public(session, **align):
    config = session.config | ({"align": session.config["align"] | align} if align else {})
    recording = session.recording
    return Engine(config, recording.channels, recording.rate, recording.unit)


def push(engine, recording):
    """Give a whole recording to an `Engine`."""
    messages = [m for time, label in recording.markers for m in engine.push_marker(label, time)]
    return messages + engine.push_samples(recording.samples, recording.stamps) + engine.finish()
