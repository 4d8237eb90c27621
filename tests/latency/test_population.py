"""Mean latencies, jitter, contrasts and early estimates."""

import numpy as np
import pytest

from stream_realign import Engine, UserError
from stream_realign._core.settings import parse_config
from stream_realign._signal.spread import difference, true_spread
from stream_realign._simulation import evoked
from stream_realign._simulation.session import jitter_reduction
from stream_realign.messages import Contrast, Early, Quality, Template, Trial
from tests.sessions import (
    build,
    changed,
    feed,
    load,
    of,
    run,
    running_and_final,
    save,
    trials,
    values,
)


def likelihoods(rng, count, mean, spread, error):
    seen = rng.normal(mean, np.hypot(spread, error), (count, 1))
    return np.exp(-0.5 * ((np.arange(105) - seen) / error) ** 2).astype("f")


def test_weak_trials_give_the_true_spread_and_difference():
    rng = np.random.default_rng(0)
    first, second = likelihoods(rng, 3000, 48, 8, 12), likelihoods(rng, 3000, 56, 8, 12)
    assert true_spread(first, 48).value == pytest.approx(8, abs=0.7)
    seen = second.argmax(axis=1).mean() - first.argmax(axis=1).mean()
    assert difference(first, second)[0].value == pytest.approx(seen, abs=0.2)
    assert true_spread(likelihoods(rng, 100, 50, 0, 3), 50).low == 0


def test_the_interval_of_a_difference_covers_it():
    rng = np.random.default_rng(1)
    found = [
        difference(*(likelihoods(rng, 25, m, 10, 10) for m in (48, 55)))[0] for _ in range(150)
    ]
    assert 0.84 < np.mean([each.low < 7 < each.high for each in found]) < 0.96


def two_conditions(later, count=90):
    session = evoked.standard("bi", 2, count, jitter="none", rate=125, spacing=1.5)
    rng = np.random.default_rng(0)
    moves = rng.normal(0, 0.02, count) + later * (np.arange(count) % 2)
    times = np.array([time for time, _ in session.recording.markers]) - moves
    markers = [(time, "ab"[i % 2]) for i, time in enumerate(times)]
    return changed(session, {"conditions": {"a": ["a"], "b": ["b"]}}, markers=markers), moves


@pytest.mark.parametrize("method", ["bayes", "woody"])
def test_a_contrast_covers_trials_that_have_left_the_buffer(method):
    session, moves = two_conditions(-0.04)
    messages = run(session, method=method, contrasts=[["a", "b"]], memory=30)
    truth = moves[1::2].mean() - moves[::2].mean()
    first, second = (running_and_final(Quality, messages, name) for name in "ab")
    for found, a, b in zip(running_and_final(Contrast, messages), first, second, strict=True):
        assert found.conditions == ("a", "b")
        assert min(found.trials) > 30  # the buffer holds 15 of each
        assert found.difference == pytest.approx(truth, abs=0.008)
        assert found.interval[0] < truth < found.interval[1] < 0
        assert found.p_value < 1e-4
        assert b.peak["response"] - a.peak["response"] == pytest.approx(found.difference)
        assert a.jitter["response"] == pytest.approx(0.02, abs=0.007)
    assert found.trials == (45, 45)
    assert len({t.anchors["response"] for t in of(Template, messages) if t.anchors}) == 1


def test_a_shared_model_is_saved_and_needs_the_same_contrasts(tmp_path):
    session, _ = two_conditions(0.03, 40)
    engine = build(session, contrasts=[["a", "b"]], memory=20)
    _, before = running_and_final(Contrast, feed(engine, session.recording))
    save(engine, tmp_path / "model.npz")
    other_order = changed(session, {"conditions": {"b": ["b"], "a": ["a"]}})
    again = build(other_order, contrasts=[["b", "a"]], memory=20)
    after = of(Contrast, load(again, tmp_path / "model.npz", same_session=True))[-1]
    assert after.difference == pytest.approx(-before.difference, abs=4e-3)  # running, and final
    with pytest.raises(UserError, match=r"align\.contrasts"):
        load(build(session, memory=20), tmp_path / "model.npz", same_session=True)


def test_final_latencies_use_the_final_anchor():
    session = evoked.standard("mono", 1, 120, seed=3, rate=250, spacing=1.5)
    engine = build(session, calibration=3, memory=60)
    running, final = running_and_final(Quality, feed(engine, session.recording))
    finals = [c["response"].latency for c in dict(engine.analyses.take_revisions()).values()]
    assert len(finals) == 120
    assert np.mean(finals) == pytest.approx(final.peak["response"], abs=1e-6)
    assert np.mean(finals) == pytest.approx(session.latencies["response"].mean(), abs=0.012)
    for last in (running, final):
        assert last.peak_interval["response"][0] < 0.25 < last.peak_interval["response"][1]
        assert last.jitter_interval["response"][0] < 0.1 < last.jitter_interval["response"][1]


@pytest.mark.parametrize(("polarity", "peak"), [("positive", 0.12), ("negative", 0.25)])
def test_polarity_names_the_peak(polarity, peak):
    session = evoked.standard("bi", 5, 20, jitter="none", rate=125, spacing=1.5)
    named = {"window": [0, 0.5], "max_shift": 0.1, "polarity": polarity, "channel": "ch1"}
    messages = run(session, components={"response": named})
    assert np.nanmean(values(messages)) == pytest.approx(peak, abs=0.015)
    for last in running_and_final(Quality, messages):
        assert last.peak["response"] == pytest.approx(peak, abs=0.015)


def test_a_peak_on_an_unknown_channel_is_refused_at_the_start():
    component = {"window": [0, 0.5], "max_shift": 0.1, "channel": "PZ"}
    config = parse_config({"conditions": {"a": ["a"]}, "align": {"components": {"p3": component}}})
    with pytest.raises(UserError, match="'PZ', which is not among the channels"):
        Engine(config, ["Cz", "Pz"], 250)


def test_early_estimates_come_once_and_change_no_trial():
    session = evoked.eeg(8, 50, snr=2.5, rate=125, spacing=1.5)
    messages = run(session, early=True)
    assert trials(messages) == trials(run(session))
    early = of(Early, messages)
    assert early == of(Early, run(session, size=7, early=True))
    assert [m.trial for m in early] == list(range(9, 51))
    order = [(m.trial, m.topic) for m in messages if isinstance(m, Early | Trial)]
    assert order.index((30, "early")) < order.index((30, "trial"))
    assert np.median([m.elapsed for m in early]) < 0.65  # the epoch ends at 0.8 s
    truth, found = session.latencies["p3"][20:], [m.components["p3"].latency for m in early[12:]]
    whole = jitter_reduction(values(messages, "p3")[20:], truth)
    assert jitter_reduction(np.array(found), truth) > whole - 0.08
