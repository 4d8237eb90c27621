"""The named wave is timed, whatever sharp peaks lie beside it."""

import numpy as np
import pytest

from stream_realign import realign, to_evoked
from stream_realign._latency.origin import LatencyOrigin
from stream_realign._latency.peaks import Peak
from stream_realign._signal.lobes import Lobe
from stream_realign._simulation import evoked
from stream_realign._simulation.evoked import bump
from stream_realign._simulation.session import jitter_reduction
from stream_realign._views import findings
from stream_realign._views.averages import averages_of
from stream_realign._views.report import read_view
from stream_realign.estimators import Estimates
from stream_realign.estimators._bayes import guide
from stream_realign.messages import Contrast, Quality, Template
from tests.raws import NAMES, P3, cut, p3, recorded, streamed
from tests.sessions import build, feed, of, run, running_and_final, values
from tools.harness import published
from tools.latency import named_wave

JITTER = np.random.default_rng(2).normal(0, 0.05, 100).clip(-0.12, 0.12)
SHARED = np.random.default_rng(3).normal(0, 0.025, 100).clip(-0.06, 0.06)


def early(later=0.0):
    return p3(9, 0.21 + later, 0.018) - p3(12, 0.15 + later, 0.015)


PINNED = recorded([early() + p3(20, 0.43 + shift) for shift in JITTER])


@pytest.fixture(scope="module")
def messages():
    return streamed(PINNED)


def test_jitter_and_single_trials_are_the_p3s(messages):
    for last in running_and_final(Quality, messages):
        assert last.verdict == "aligned"
        assert last.peak["response"] == pytest.approx(0.43 + JITTER.mean(), abs=0.015)
        assert last.jitter["response"] == pytest.approx(JITTER.std(), abs=0.01)
    assert jitter_reduction(values(messages, field="shift")[30:], JITTER[30:]) > 0.55
    low, high = published(messages, "response", "interval")[30:].T
    assert np.mean((low < 0.43 + JITTER[30:]) & (0.43 + JITTER[30:] < high)) > 0.75


def test_the_template_has_the_p3_and_the_locked_part_the_early_peaks(messages):
    for template in of(Template, messages)[-2:]:
        times, arrays = template.arrays["times"], template.arrays
        n1 = np.abs(times - 0.15).argmin()
        assert arrays["locked"][2, n1] == pytest.approx(-12, abs=2.5)
        assert abs(arrays["realigned"][0, 2, n1]) < 2
        assert arrays["realigned"][0, 2].max() == pytest.approx(20, abs=3)
        assert not arrays["locked"][:, times > 0.35].any()
        assert 0.23 < template.moving["response"][0] < 0.35
        assert to_evoked(template).data[2, n1] == pytest.approx(-12, abs=2.5)


def test_realign_gives_the_same_parts():
    result = realign(cut(PINNED), **P3)
    assert result.jitter["response"] == pytest.approx(JITTER.std(), abs=0.01)
    n1 = np.abs(result.times - 0.15).argmin()
    assert 1e6 * result.locked[2, n1] == pytest.approx(-12, abs=2.5)
    assert 1e6 * result.to_evoked().data[2, n1] == pytest.approx(-12, abs=2.5)
    assert abs(1e6 * result.ongoing[:, 2, n1].mean()) < 1.5


def test_a_delay_of_the_p3_alone_is_found():
    delays = 0.04 * (np.arange(100) % 2)
    waves = [early() + p3(20, 0.4 + shift) for shift in JITTER / 2 + delays]
    truth = 0.04 + (JITTER[1::2].mean() - JITTER[::2].mean()) / 2
    for last in running_and_final(Contrast, streamed(recorded(waves, ["a", "b"] * 50))):
        assert last.difference == pytest.approx(truth, abs=0.01)


def test_a_shift_that_all_parts_share_helps_to_time_a_weak_wave():
    def error(size_of_the_early_peaks):
        waves = [size_of_the_early_peaks * early(d) + p3(9, 0.43 + d, 0.07) for d in 1.5 * SHARED]
        found = streamed(recorded(waves), P3 | {"polarity": "positive", "channel": "Pz"})
        return np.nanstd((values(found, field="shift") - 1.5 * SHARED)[30:])

    assert error(0.7) < 0.6 * error(0)


def test_the_shift_is_the_sum_of_the_shared_one_and_the_waves_own():
    waves = [early(d) + p3(20, 0.43 + d + s) for d, s in zip(SHARED, JITTER, strict=True)]
    found = streamed(recorded(waves))
    assert jitter_reduction(values(found, field="shift")[30:], (SHARED + JITTER)[30:]) > 0.55
    for last in running_and_final(Quality, found):
        assert last.jitter["response"] == pytest.approx((SHARED + JITTER).std(), abs=0.012)


def test_a_named_n1_does_not_follow_the_p3():
    raw = recorded([early() + p3(45, 0.43 + shift, 0.04) for shift in JITTER])
    found = streamed(raw, P3 | {"polarity": "negative"})
    for last in running_and_final(Quality, found):
        assert last.peak["response"] == pytest.approx(0.15, abs=0.01)
        assert last.jitter["response"] < 0.01
    assert np.nanstd(values(found, field="shift")[30:]) < 0.01


def test_a_response_that_moves_as_one_has_no_locked_part():
    template = of(
        Template, streamed(recorded([early(s) + p3(20, 0.43 + s) for s in 1.3 * JITTER]))
    )[-1]
    assert not template.moving
    assert not template.arrays["session_locked"].any()


def test_a_published_method_still_moves_the_whole_window():
    assert not realign(cut(PINNED), **P3, method="woody", test=False).locked.any()


def test_the_parts_are_resumed_and_start_another_session():
    session = evoked.eeg(8, 50, snr=2.5, rate=125)
    first = build(session)
    feed(first, session.recording)
    resumed = build(session)
    resumed.restore(first.state(), same_session=True)
    np.testing.assert_equal(resumed.analyses.state(), first.analyses.state())

    today = evoked.eeg(8, 30, seed=1, snr=2.5, rate=125)
    for start in ("frozen", "as a prior"):
        engine = build(today, **({} if start == "frozen" else {"memory": 100}))
        engine.restore(first.state(), same_session=False)
        engine.analyses.set_frozen(start == "frozen")
        found = feed(engine, today.recording)
        assert of(Template, found)[0].moving
        assert np.corrcoef(values(found, "p3", "shift"), today.latencies["p3"])[0, 1] > 0.8


def test_the_shift_does_not_step_when_the_anchor_does():
    origin = LatencyOrigin(np.zeros((8, 1)), rate=64)
    errors = np.full(2, 0.002)
    found = []
    for trials, time in ((8, 0.2), (30, 0.45)):
        origin.see([Peak(time, 9, errors, errors)], np.zeros(1), [40], trials)
        found.append(origin.values(Estimates(np.array([[3.2]])))[0, [0, 5], 0])
    np.testing.assert_allclose(found, [[0.25, 0.05], [0.5, 0.05]])
    assert origin.settled == [True]
    assert not origin.release_outside([Lobe(start=0.3)], np.zeros(1))
    assert origin.release_outside([Lobe(end=0.3)], np.zeros(1))
    assert origin.settled == [False]


def test_a_held_anchor_stays_and_its_interval_reaches_the_peak_that_later_trials_show():
    origin = LatencyOrigin(np.zeros((8, 1)), rate=64)
    errors = np.full(2, 0.005)
    for trials, time in ((25, 0.42), (60, 0.4)):
        origin.see([Peak(time, 9, errors, errors)], np.zeros(1), [40], trials)
    assert origin.anchors == pytest.approx([0.42])
    assert origin.anchors - origin.errors[0] == pytest.approx([0.395])


def test_the_sum_of_two_shifts_is_their_convolution():
    rng = np.random.default_rng(0)
    shared, own = np.pad(rng.dirichlet(np.ones(5), 2), ((0, 0), (4, 4))).astype("f")
    summed = guide.of_the_sum(shared[None], own[None])[0]
    np.testing.assert_allclose(summed, np.convolve(shared, own, "same"), atol=1e-6)
    back = guide.of_its_own(shared[None], own[None])[0]
    np.testing.assert_allclose(back, np.correlate(own, shared, "same"), atol=1e-6)


def test_the_report_draws_both_parts_and_says_what_moves(analyzed):
    view = read_view(analyzed(PINNED)).conditions["a"]
    assert "What comes before it is a part of its own" in findings.of_condition(view)[0].detail
    averages = averages_of(view)
    n1 = np.abs(averages.times - 150).argmin()
    assert averages.locked[NAMES.index("Pz"), n1] == pytest.approx(-12, abs=2.5)
    assert averages.best[NAMES.index("Pz"), n1] == pytest.approx(-12, abs=2.5)


def test_the_simulations_early_peaks_stay_put():
    template = of(Template, run(evoked.eeg(8, 60, snr=3, rate=125)))[-1]
    assert template.arrays["session_locked"].min() == pytest.approx(-12, abs=3)


def test_a_real_p3_that_is_delayed(real_data):
    assert (real_data / "feedback").is_dir()
    for difference, _, _ in named_wave.contrast_of("S14"):
        assert difference == pytest.approx(40, abs=6)


@pytest.mark.parametrize("at", [0.1, 0.36, 0.5])
def test_a_sharp_peak_on_the_waves_flank_or_at_the_windows_edge_does_not_hold_it(at):
    raw = recorded([p3(20, 0.43 + shift, 0.07) for shift in JITTER])
    sharp = sum(bump(raw.times, onset + at, 0.012) for onset in raw.annotations.onset)
    raw.apply_function(lambda values: values - 14e-6 * sharp, "Fz")
    found = streamed(raw, P3 | {"polarity": "positive"})
    assert np.corrcoef(values(found, field="shift")[30:], JITTER[30:])[0, 1] > 0.75
    for last in running_and_final(Quality, found):
        assert 0.8 < last.jitter["response"] / JITTER.std() < 1.5
