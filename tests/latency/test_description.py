"""Each condition has its own tests, peak and average: running, at the end and in `realign`."""

from dataclasses import replace

import numpy as np
import pytest

from stream_realign import realign
from stream_realign._base.state import save
from stream_realign._latency.description import describe
from stream_realign._latency.origin import LatencyOrigin
from stream_realign._latency.peaks import Peak
from stream_realign._simulation import evoked
from stream_realign.messages import Contrast, Quality, Template
from tests.raws import P3, RATE, cut, p3, recorded, streamed
from tests.sessions import build, feed, of, running_and_final

JITTER = np.random.default_rng(1).normal(0, 0.04, 100).clip(-0.1, 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_noise_beside_a_response_has_no_peak_no_difference_and_its_own_average(seed):
    waves = [p3(30 * (n % 2 == 0), 0.4 + shift) for n, shift in enumerate(JITTER)]
    raw = recorded(waves, ["a", "b"] * 50, seed)
    messages = streamed(raw)
    for last in running_and_final(Quality, messages, "a"):
        assert (last.response, last.verdict) == ("present", "aligned")
        assert last.peak["response"] == pytest.approx(0.4 + JITTER[::2].mean(), abs=0.01)
    for last in running_and_final(Quality, messages, "b"):
        assert (last.response, last.verdict, last.peak) == ("not_found", "no_gain", {})
    assert not any(q.response == "present" for q in of(Quality, messages) if q.condition == "b")
    assert {contrast.difference for contrast in of(Contrast, messages)} == {None}
    assert running_and_final(Contrast, messages)[1].trials == (50, 50)
    noise = [t.arrays["realigned"] for t in of(Template, messages) if t.condition == "b"]
    assert np.abs(noise[10:]).max() < 8

    result = realign(cut(raw), **P3, contrasts=[("a", "b")])
    assert result.contrasts[0].difference is None
    assert "no response is found in 'b'" in " ".join(result.warnings)


def test_two_trials_get_no_response_from_the_others():
    messages = streamed(recorded([p3(30)] * 22, list("ab" + "a" * 19 + "b")))
    assert {q.response for q in running_and_final(Quality, messages, "a")} == {"present"}
    assert "present" not in {q.response for q in running_and_final(Quality, messages, "b")}


def test_a_condition_keeps_its_peak_beside_one_whose_peak_is_outside_the_window():
    early = p3(15, 0.22, 0.02) - p3(15, 0.16, 0.015)
    raw = recorded([early + p3(20, 0.39), early + p3(32, 0.54, 0.09)] * 50, ["a", "b"] * 50)
    named = {"window": [0.1, 0.47], "max_shift": 0.11, "polarity": "positive", "channel": "Pz"}
    messages = streamed(raw, named)
    for last in running_and_final(Quality, messages, "a"):
        assert last.peak["response"] == pytest.approx(0.39, abs=0.015)
    for last in running_and_final(Quality, messages, "b"):
        assert (last.response, last.peak) == ("present", {})
    assert [last.difference for last in running_and_final(Contrast, messages)] == [None, None]


def test_unlike_conditions_are_each_timed_by_their_own_peak_and_stay_there():
    waves = [p3(25, 0.25, 0.03), p3(25, 0.55, 0.06)]
    raw = recorded(
        [np.roll(waves[n % 2], round(RATE * s / 2)) for n, s in enumerate(JITTER)], ["a", "b"] * 50
    )
    named = {"window": [0.1, 0.8], "max_shift": 0.08}
    messages = streamed(raw, named)
    for name, peak in (("a", 0.25), ("b", 0.55)):
        for last in running_and_final(Quality, messages, name):
            assert last.peak["response"] == pytest.approx(peak, abs=0.015)
            assert "its own peak" in " ".join(last.warnings)
    for last in running_and_final(Contrast, messages):
        assert last.difference == pytest.approx(0.3, abs=0.02)

    moved = realign(cut(raw), **named, contrasts=[("a", "b")]).to_epochs()
    peaks = [moved.times[moved[name].get_data()[:, 2].mean(axis=0).argmax()] for name in "ab"]
    assert peaks == pytest.approx([0.25, 0.55], abs=0.02)


def test_trials_of_unequal_size_have_one_realigned_average():
    sizes = np.exp(np.random.default_rng(0).normal(0, 0.8, 100))
    sizes *= 40 / sizes.mean()
    raw = recorded([p3(size, 0.4 + shift) for size, shift in zip(sizes, JITTER, strict=True)])
    running, final = (t.arrays["epoch_realigned"].max() for t in of(Template, streamed(raw))[-2:])
    assert final == pytest.approx(40, rel=0.06)
    assert 1e6 * realign(cut(raw), **P3).realigned.max() == pytest.approx(final, rel=0.03)
    assert running == pytest.approx(final, rel=0.1)  # it weighs the later trials more


def test_describing_changes_nothing_and_repeats_itself():
    session = evoked.eeg(4, 30, snr=3, rate=125, spacing=1.5)
    feed(engine := build(session), session.recording)
    group = engine.analyses.stages["latency"].groups["stimulus"]
    before = save(group)
    fit, tests = group.evidence.fit(), group.evidence.tested(by_the_learner=True, ended=True)
    assert describe(fit, tests) == describe(fit, tests)
    np.testing.assert_equal(save(group), before)
    no_response = [replace(tests[0], p_response=0.5)]
    assert describe(fit, tests).conditions["stimulus"].figures
    assert not describe(fit, no_response, describe(fit, tests)).conditions["stimulus"].figures


@pytest.mark.parametrize("looks", [(8, 40, 48), (8, 37, 45, 54)])
def test_a_doubtful_anchor_moves_once_after_the_first_trials_on_any_schedule(looks):
    origin = LatencyOrigin(np.zeros((8, 1)), 64)
    wide = np.array([0.1, 0.1])
    for trials in looks:
        origin.see([Peak(trials / 100, 2.0, wide, wide)], np.zeros(1), [40], trials)
    assert origin.anchors == pytest.approx([looks[-2] / 100])
