import numpy as np
import pytest

from stream_realign._simulation import evoked
from stream_realign.messages import Ongoing, Quality, Template
from tests.sessions import (
    build,
    changed,
    feed,
    of,
    reduction,
    rejected,
    run,
    running_and_final,
    trials,
    values,
)
from tools import harness
from tools.latency import recordings, sessions


def test_intervals_cover_the_truth():
    session = evoked.standard("mono", 0.5, 250, rate=500, spacing=2)
    messages = run(session)
    truth = session.latencies["response"][40:]
    truth = truth + np.mean(values(messages)[40:] - truth)
    low, high = np.transpose([t.components["response"].interval for t in trials(messages)[40:]])
    assert 0.83 < np.mean((low < truth) & (truth < high)) < 0.96


def test_it_helps_where_peak_picking_harms():
    session = evoked.standard("mono", 0.15, 150, spacing=2)
    assert reduction(run(session), session, start=50) > 0.1
    assert reduction(run(session, method="woody"), session, start=50) < 0


@pytest.mark.parametrize("channels", [1, 16])
def test_on_noise_it_hardly_moves_and_finds_no_drift(channels):
    messages = run(evoked.eeg(channels, snr=0))
    for latencies in np.split(values(messages, "p3")[20:], [20]):  # the anchor may move at 40
        assert np.nanstd(latencies) < 0.02
    for last in running_and_final(Quality, messages):
        assert last.verdict == "no_gain"


def test_absent_responses_are_told_and_do_not_shrink_the_template():
    session = evoked.standard("mono", 1.6, 100, rate=250, absent=0.2)
    messages, present = run(session), session.amplitudes["response"] > 0
    p_response = values(messages, field="p_response")
    assert np.nanmean(p_response[present]) > 0.95
    assert np.nanmean(p_response[~present]) < 0.2
    assert of(Template, messages)[-1].arrays["realigned"].max() == pytest.approx(1.6, rel=0.12)


def test_amplitudes_follow_the_truth():
    session = evoked.two_components(2, 100)
    messages = run(session)
    for name, truth in session.amplitudes.items():
        found = values(messages, name, "amplitude")
        kept = np.isfinite(found)
        assert np.corrcoef(found[kept], truth[kept])[0, 1] > 0.9


def test_a_true_drift_shows_while_the_anchor_holds():
    session = evoked.standard("mono", 3, 150, rate=250, jitter="none", drift=0.12, spacing=2)
    messages = run(session)
    assert np.polyfit(session.latencies["response"][10:], values(messages)[10:], 1)[
        0
    ] == pytest.approx(1, abs=0.12)
    assert len({t.anchors["response"] for t in of(Template, messages) if t.anchors}) == 1


def test_the_anchor_finds_a_broad_peak_from_few_trials():
    sessions = [evoked.standard("bi", 0.79, 25, seed, spacing=2) for seed in range(8)]
    errors = [np.nanmean(values(run(s)) - s.latencies["response"]) for s in sessions]
    assert np.sqrt(np.mean(np.square(errors))) < 0.014


def test_the_verdict_needs_no_pause_between_trials():
    messages = run(evoked.eeg(8, 60, snr=3, spacing=1.0))
    for last in running_and_final(Quality, messages):
        assert last.verdict == "aligned"


def test_the_template_follows_a_change_of_shape():
    before, after = (
        evoked.standard(shape, 3, 120, rate=250, spacing=2) for shape in ("mono", "tri")
    )
    share = np.clip(np.linspace(-1, 2, len(before.recording.stamps)), 0, 1)[:, None]
    mixed = changed(
        before, samples=(1 - share) * before.recording.samples + share * after.recording.samples
    )
    arrays = of(Template, run(mixed, memory=30))[-1].arrays
    shapes = [evoked.SHAPES["tri"](arrays["times"] - lag) for lag in np.arange(-0.05, 0.05, 0.005)]
    assert max(np.corrcoef(arrays["realigned"][0, 0], shape)[0, 1] for shape in shapes) > 0.97


def test_blinks_do_not_bend_the_template():
    session = evoked.eeg(16, 60, snr=3, rate=125, blinks=0.2)
    messages = run(session)
    assert reduction(messages, session, "p3") > 0.5
    assert np.abs(of(Template, messages)[-1].arrays["realigned"][0, 0]).max() < 10  # a blink is 200


@pytest.mark.parametrize("channels", [64, 150])
def test_many_channels_and_few_trials(channels):
    session = evoked.eeg(channels, 40, snr=3, rate=125)
    messages = run(session)
    assert not rejected(messages)
    assert reduction(messages, session, "p3", start=13) > 0.5


@pytest.mark.parametrize("method", ["bayes", "dvca"])
def test_components_are_discovered(method):
    session = evoked.two_components(3, 80)
    whole = {"c": {"window": [0.03, 0.3], "max_shift": 0.06}}
    messages = run(
        session, method=method, components=whole, discover=True, calibration=50, rate=200
    )
    anchors = of(Template, messages)[-1].anchors
    assert anchors == pytest.approx({"c1": 0.095, "c2": 0.185}, abs=0.015)
    assert np.nanmedian(np.abs(values(messages, "c1") - session.latencies["early"])) < 0.005


def test_the_ongoing_activity_is_the_noise():
    messages = run(evoked.standard("mono", 10, 30, rate=64), ongoing=True)
    residuals = np.array([m.arrays["ongoing"] for m in of(Ongoing, messages)])
    assert len(residuals) == 22
    assert residuals.std() == pytest.approx(1, abs=0.2)


def test_tuning_is_reported_and_does_not_move_the_reference():
    session = evoked.standard("bi", 2, 70, rate=250, spacing=2)
    grid = {"smoothing": [0.1, 1.0], "max_lag": [0.05, 0.6]}
    messages = run(session, method="maxcorr", options={"max_lag": 0.1}, tune=grid)
    picks = [quality.tuned for quality in of(Quality, messages)]
    assert (picks[0], picks[-1]["max_lag"]) == ({}, 0.6)
    errors, switch = values(messages) - session.latencies["response"], picks.count({})
    assert abs(np.median(errors[switch + 1 : 40]) - np.median(errors[40:])) < 0.01
    assert abs(np.median(errors[switch + 1 :])) < 0.04


def test_a_sharp_steady_response_is_not_lost_in_a_wide_prior():
    session = evoked.standard(snr=0, trials=120, rate=125, spacing=1.5)
    recording = session.recording
    samples, starts = recording.samples.copy(), np.array([time for time, _ in recording.markers])

    def ripple(times):
        return np.sin(2 * np.pi * 12 * times) * np.exp(-0.5 * ((times - 0.25) / 0.08) ** 2)

    evoked.add_responses(
        samples, 125, ripple, starts - recording.stamps[0], np.full(120, 0.7), np.ones(1)
    )
    for last in running_and_final(Quality, run(changed(session, samples=samples))):
        assert (last.response, last.verdict) == ("present", "no_gain")
        assert last.jitter["response"] < 0.02


def test_bursts_of_a_rhythm_do_not_become_the_response():
    session = evoked.standard("mono", 0.45, 200, rate=125, spacing=1.2)
    rng, samples = np.random.default_rng(0), session.recording.samples.copy()
    seconds = np.arange(len(samples)) / 125
    knots = np.arange(0, seconds[-1] + 2, 2)
    size = np.interp(seconds, knots, rng.exponential(1.0, len(knots)) ** 2) * (seconds > 40)
    samples[:, 0] += size * np.sin(
        2 * np.pi * 10 * seconds + rng.normal(0, 0.05, len(size)).cumsum()
    )
    assert reduction(run(changed(session, samples=samples)), session, start=60) > 0


def test_the_noise_model_follows_a_change_of_the_noise():
    session = evoked.eeg(8, 130, snr=1.5, rate=125, spacing=1.0)
    other = evoked.eeg(8, 130, seed=1, snr=0, rate=125, spacing=1.1).recording.samples
    samples, change = session.recording.samples.copy(), 98 * 125
    samples[change:] += other[change : len(samples)]
    engine = build(session)
    feed(engine, changed(session, samples=samples).recording)
    assert (
        engine.analyses.stages["latency"].groups["stimulus"].learner.whitener.unseen > 100
    )  # not 93, by count


@pytest.mark.usefixtures("spellers")
@pytest.mark.parametrize(("name", "seed", "least"), [("bnci-s7", 3, -0.02), ("gtec-S1", 4, 0.2)])
def test_a_bad_start_is_given_up(name, seed, least):
    """The first begins on a rhythm, and scores -0.66 if it stays. The second would score 0.02."""
    recording, truth = sessions.moved(name, seed)
    messages = harness.run(recording, sessions.config(name))
    assert sessions.recovered(harness.published(messages, "response"), truth) > least


@pytest.fixture
def spellers(real_data):
    return real_data / "speller-bnci", real_data / "speller-gtec"


@pytest.mark.usefixtures("spellers")
def test_a_template_that_began_as_a_blink_is_given_up():
    """If it stays, the loss is 0.6."""
    assert recordings._with_blinks("gtec-S4", 0.1, 0)[0] < 0.15
