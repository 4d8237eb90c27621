"""Commands hold from their time on, by the trials' markers."""

import numpy as np
import pytest

from stream_realign._simulation import evoked
from stream_realign.messages import Quality, Template
from tests.sessions import changed, of, public, run, running_and_final, trials, values

SESSION = evoked.standard("mono", 4, 40, rate=125, spacing=2)
TIMES = [time for time, _ in SESSION.recording.markers]
CONTROL = {"reset": ["3"], "pause": ["4"], "unpause": ["5"], "freeze": ["6"]}
STEERING = {"block": ["2", "3"], "control": CONTROL}
# Each comes while the window of the trial before it is open.
GIVEN = [
    (TIMES[n] + 0.2, label) for n, label in ((0, "2"), (5, "3"), (19, "4"), (23, "5"), (33, "6"))
]
MARKERS = sorted([(time, "1") for time in TIMES] + GIVEN)


def as_a_trigger_channel():
    recording = SESSION.recording
    codes = np.zeros(len(recording.stamps), np.float32)
    for time, label in MARKERS:
        codes[np.searchsorted(recording.stamps, time) + np.arange(3)] = int(label)
    config = {"markers": STEERING | {"channel": "STI"}, "conditions": {"a": ["*"]}}
    samples = np.c_[recording.samples, codes]
    return changed(
        SESSION, config, samples=samples, channels=[*recording.channels, "STI"], markers=[]
    )


@pytest.mark.parametrize("size", [1, 10_000])
@pytest.mark.parametrize("kind", ["stream", "trigger"])
def test_markers_steer_the_session_whatever_the_chunks(kind, size):
    config = {"markers": STEERING, "conditions": {"a": ["*"]}}
    session = (
        changed(SESSION, config, markers=MARKERS) if kind == "stream" else as_a_trigger_channel()
    )
    messages = run(session, size)
    found = trials(messages)
    assert [trial.block for trial in found] == [None] + ["2"] * 5 + ["3"] * 34
    assert [t.trial for t in found if not t.counted] == [21, 22, 23, 24]
    assert [t.trial for t in found if not t.learned] == [21, 22, 23, 24, *range(35, 41)]
    assert np.isfinite(values(messages)[20:24]).all()
    assert [each.trials for each in running_and_final(Quality, messages)] == [30, 30]
    assert of(Template, messages)[-1].trials == 24


def test_a_late_marker_falls_before_the_commands_that_have_overtaken_it():
    engine = public(changed(SESSION, {"markers": STEERING}))
    recording = SESSION.recording
    rows = recording.stamps < TIMES[6]
    for when, label in ((TIMES[1] + 0.5, "3"), (TIMES[2] + 0.5, "4"), (TIMES[3] + 0.5, "5")):
        engine.push_marker(label, when)
    engine.push_samples(recording.samples[rows], recording.stamps[rows])
    late = [m for time in TIMES[1:5] for m in engine.push_marker("stimulus", time)]
    assert [(t.counted, t.block) for t in trials(late)] == [
        (False, None),
        (True, "3"),
        (False, "3"),
        (True, "3"),
    ]


def test_the_engine_takes_a_command_at_its_last_sample():
    engine, recording, messages = public(SESSION), SESSION.recording, []
    for time in TIMES:
        engine.push_marker("stimulus", time)
    commands = {4: engine.reset, 15: engine.pause, 17: engine.unpause, 30: engine.freeze}
    start = 0
    for trial, command in [*commands.items(), (40, engine.finish)]:
        stop = np.searchsorted(recording.stamps, TIMES[trial - 1] + (0.2 if trial < 40 else 9))
        messages += engine.push_samples(recording.samples[start:stop], recording.stamps[start:stop])
        messages += command() or []
        assert engine.frozen == (trial >= 30)
        start = stop
    assert [t.trial for t in trials(messages) if not t.counted] == [4, 16, 17]
    assert (of(Quality, messages)[-1].trials, of(Template, messages)[-1].trials) == (34, 24)
