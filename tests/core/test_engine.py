import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_realign import UserError
from stream_realign._acquisition.clock.sample_clock import Clock, tick
from stream_realign._acquisition.epoch import Epoch
from stream_realign._adapters.zeromq.wire import encode
from stream_realign._core.intake import Intake
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.settings import parse_config
from stream_realign._simulation import ecog, evoked
from stream_realign.messages import Onset, Quality, Template
from tests.sessions import build, changed, feed, of, public, push, reduction, run, trials, values

CONFIG = evoked.standard(trials=1).config
EACH_MARKER = {"markers": {"repeats_within": 0}}


def alignment_and_onsets_session():
    session = ecog.ecog(8, 2, 14, rate=500, window=0.5)
    align = {"components": {"burst": {"window": [0, 0.4], "max_shift": 0.1}}}
    return replace(session, config=session.config | {"align": align})


def test_chunk_size_changes_nothing():
    session = alignment_and_onsets_session()
    one_by_one = run(session, size=1)
    assert len(of(Onset, one_by_one)) > 20
    for size in (7, 1000, 10**6):
        assert list(map(encode, run(session, size=size))) == list(map(encode, one_by_one))


def test_where_jobs_run_changes_nothing():
    session = alignment_and_onsets_session()
    with ThreadPoolExecutor(2) as pool:
        engine = Pipeline(
            parse_config(session.config), session.recording.channels, 500, "uV", submit=pool.submit
        )
        assert list(map(encode, feed(engine, session.recording))) == list(map(encode, run(session)))


@pytest.mark.parametrize("method", ["woody", "dvca"])
@pytest.mark.parametrize("shape", ["mono", "bi"])
@pytest.mark.thorough
def test_the_standard_simulation(method, shape):
    session = evoked.standard(shape, 0.79)
    assert reduction(run(session, method=method), session, start=50) >= 0.8


def test_each_condition_has_its_own_model():
    up, down = (evoked.standard("mono", snr, 40, rate=250) for snr in (3, -3))
    rows = np.searchsorted(up.recording.stamps, [t - 1 for t, _ in up.recording.markers])
    odd = np.searchsorted(rows, np.arange(len(up.recording.stamps)), "right") % 2
    samples = np.where(odd[:, None], up.recording.samples, down.recording.samples)
    markers = [(t, "ab"[i % 2]) for i, (t, _) in enumerate(up.recording.markers)]
    messages = run(
        changed(up, {"conditions": {"up": "a", "down": "b"}}, samples=samples, markers=markers)
    )
    peaks = {t.condition: max(t.arrays["realigned"][0, 0], key=abs) for t in of(Template, messages)}
    assert peaks == pytest.approx({"up": 3, "down": -3}, rel=0.2)
    assert [t.trial for t in trials(messages)] == list(range(1, 41))


def test_a_reset_calibrates_anew_and_withdraws_the_template():
    session = evoked.standard(snr=2, trials=12, rate=250)
    engine = build(session)
    feed(engine, session.recording)
    withdrawn = engine.command_now("reset")
    assert (of(Template, withdrawn)[0].arrays, of(Quality, withdrawn)[0].verdict) == (
        {},
        "calibrating",
    )
    again = trials(feed(engine, session.recording))
    assert (again[0].trial, again[0].status, again[-1].status) == (13, "calibrating", "ok")


def test_what_is_kept_stops_growing():
    session = evoked.standard(snr=2, trials=200, rate=64)
    engine, sizes = build(session, method="woody", memory=20), []
    for _ in range(2):
        feed(engine, session.recording)
        sizes.append(sum(array.nbytes for array in engine.state().values()))
    assert sizes[1] < 1.01 * sizes[0]


def test_the_envelope_can_be_aligned():
    session = ecog.ecog(2, 1, 40, rate=500, window=1.0, gain=5)
    align = {
        "feature": "envelope",
        "components": {"burst": {"window": [0.1, 0.45], "max_shift": 0.12}},
    }
    messages = run(
        replace(session, config={"conditions": session.config["conditions"], "align": align})
    )
    (truth,) = session.latencies.values()
    assert np.corrcoef(values(messages, "burst")[10:], truth[10:])[0, 1] > 0.75
    assert not of(Onset, messages)


def test_a_session_is_not_resumed_with_a_model_that_does_not_fit():
    saved = build(evoked.eeg(3, 1)).state()
    with pytest.raises(
        UserError, match=r"missing here: 'ch3'.*rate is 250.0 in the model and 500.0"
    ):
        build(evoked.eeg(2, 1, rate=500)).restore(saved, same_session=True)
    with pytest.raises(UserError, match=r"align.method is 'bayes' in the model and 'qda' here"):
        build(evoked.eeg(3, 1), method="qda").restore(saved, same_session=True)


def test_limits_and_shapes_are_refused_clearly():
    with pytest.raises(UserError, match="4096 channels"):
        Pipeline(CONFIG, [str(i) for i in range(5000)], 100)
    with pytest.raises(UserError, match="at most 100000 Hz"):
        Pipeline(CONFIG, ["a"], 1e6)
    with pytest.raises(UserError, match=r"shape \(time, 2\)"):
        Pipeline(CONFIG, ["a", "b"], 100).push_samples(np.zeros((2, 9)), np.arange(9))
    engine = Pipeline(CONFIG | EACH_MARKER, ["a"], 100)
    flood = [m for i in range(300) for m in engine.push_marker("stimulus", 5 + i / 1000)]
    assert [trial.reason for trial in flood] == ["more than 200 markers came in one second"] * 100


def test_the_engine_imports_no_io():
    code = "import sys, stream_realign as s; s.Engine; print({'zmq', 'pylsl'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def clocked(stamps, rate, size):
    clock, starts = Clock(rate, len(stamps) + 1), []
    while clock.count < len(stamps):
        tick(stamps[clock.count :][:size], np.inf, clock.state, clock.ring, np.zeros(size, bool))
        starts += [ends[1]] if (ends := clock.note_break()) else []
    return np.array([clock.time_of(i) for i in range(len(stamps))]), starts


@given(
    rate=st.sampled_from([128, 250, 1000]),
    error=st.floats(-0.005, 0.005),
    noise=st.floats(0, 0.004),
    gap=st.floats(0.06, 100) | st.floats(-100, -0.06),
    size=st.integers(1, 500),
)
def test_the_clock_follows_the_rate_and_breaks_at_the_gap(rate, error, noise, gap, size):
    index = np.arange(12 * rate)
    truth = 500 + index / (rate * (1 + error)) + gap * (index >= 6 * rate)
    stamps = truth + np.random.default_rng(0).normal(0, noise, len(truth))
    times, starts = clocked(stamps, rate, size)
    assert starts == pytest.approx([truth[6 * rate]], abs=0.003)
    assert np.abs(times - truth)[2 * rate :].max() < 0.003
    np.testing.assert_array_equal(times, clocked(stamps, rate, 10_000)[0])


@given(
    markers=st.lists(st.tuples(st.floats(-2, 25), st.floats(-5, 5)), max_size=12),
    size=st.integers(1, 400),
    dropped=st.integers(300, 1700),
)
def test_every_marker_is_cut_once_from_the_right_samples(markers, size, dropped):
    """The signal is its own time, so an epoch shows where it was cut."""
    stamps = np.delete(np.arange(2000) / 100, range(dropped, dropped + 30))
    intake, cuts = Intake(parse_config(CONFIG | EACH_MARKER), ["time"], 100), []
    waiting = sorted(markers, key=sum)
    for start in range(0, len(stamps), size):
        while waiting and sum(waiting[0]) < stamps[start]:
            cuts += intake.push_marker("stimulus", waiting.pop(0)[0])
        cuts += intake.push_samples(
            stamps[start : start + size, None], stamps[start : start + size]
        )
    cuts += [cut for time, _ in waiting for cut in intake.push_marker("stimulus", time)]
    cuts += list(intake.end("the end"))
    assert sorted(cut.trial for cut in cuts) == list(range(1, len(markers) + 1))
    for cut in cuts:
        low, high = cut.time - 0.297, cut.time + 0.797
        clearance = max(
            min(low, dropped / 100 - 0.01 - high), min(low - dropped / 100 - 0.3, 19.99 - high)
        )
        assert abs(clearance) < 0.011 or (cut.reason is None) == (clearance > 0)
        if cut.potential:
            assert cut.potential.rows[0, 0] == pytest.approx(
                cut.time + cut.potential.start, abs=1e-4
            )
            slope = np.diff(Epoch.of(cut.potential, intake.plan.layout).samples[12:-4, 0])
            np.testing.assert_allclose(slope, 1 / 64, rtol=0.05)


def test_from_python_it_saves_loads_freezes_and_resets(tmp_path):
    session = evoked.standard(snr=2, trials=12, rate=250)
    first, second = public(session), public(session)
    push(first, session.recording)
    first.save(tmp_path / "calibration.npz")
    assert of(Template, second.load(str(tmp_path / "calibration.npz")))[0].trials == 12
    second.freeze()
    messages = push(second, session.recording)
    assert second.frozen
    assert {template.trials for template in of(Template, messages)} == {12}
    assert reduction(messages, session, start=0) > 0.8
    second.unfreeze()
    with pytest.raises(UserError, match="no condition 'other'"):
        second.reset("other")
    assert of(Template, second.reset("stimulus"))[0].trials == 0


def test_whatever_is_saved_is_loaded_to_continue_a_session():
    session = alignment_and_onsets_session()
    first, second = build(session), build(session)
    feed(first, session.recording)
    second.restore(saved := first.state(), same_session=True)
    np.testing.assert_equal(second.state(), saved)
    assert len([name for name in saved if name.endswith("/due")]) == 2
