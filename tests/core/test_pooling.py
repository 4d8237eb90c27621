"""A pool, or any loaded calibration, is a prior for today's session."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from sklearn.metrics import roc_auc_score

from stream_realign import UserError
from stream_realign._classify import mixture
from stream_realign._core.model_file import save_arrays
from stream_realign._core.playback import play
from stream_realign._core.pooling import make_pool
from stream_realign._latency.fingerprints import fingerprints_of
from stream_realign._signal.rank import projector_of, projector_of_epochs
from stream_realign._simulation import evoked
from stream_realign._simulation.speller import speller
from stream_realign.messages import Quality, Score, Trial
from tests.sessions import changed, of, public, push, running_and_final, values
from tools.harness import engine_for


def person(seed, gain=1.0, **more):
    session = speller(6, 180, seed, snr=4, labelled=1, **more)
    return changed(session, samples=gain * session.recording.samples)


def played(session, start=None, frozen=False):
    engine = engine_for(session.recording, session.config)
    if start:
        engine.restore(start, same_session=False)
    engine.analyses.set_frozen(frozen)
    return engine, [m for _, found in play(engine, session.recording) for m in found]


def pooled(*states):
    return make_pool({str(i): lambda s=s: s for i, s in enumerate(states)}, lambda _: None)


def area(messages, start=0):
    scores = of(Score, messages)[start:]
    targets = [score.condition == "target" for score in scores]
    return roc_auc_score(targets, [score.log_likelihood_ratio for score in scores])


def of_targets(kind, messages):
    return [message for message in of(kind, messages) if message.condition == "target"]


@pytest.fixture(scope="module")
def models():
    return [played(person(seed, gain))[0].state() for seed, gain in enumerate((1, 30, 0.1))]


@pytest.fixture(scope="module")
def pool(models):
    return pooled(*models)[0]


def test_a_pool_scores_the_first_marker_and_gives_way_to_todays_trials(pool):
    messages = played(today := person(9), pool)[1]
    trials, truth = of_targets(Trial, messages), today.latencies["p3"]
    assert {trial.status for trial in trials} == {"ok"}
    errors = [t.components["p3"].latency for t in trials] - truth[np.isfinite(truth)]
    assert np.median(np.abs(errors[:8])) < 0.03
    assert area(messages) > 0.9
    weights = [quality.model_weight for quality in of_targets(Quality, messages) if quality.trials]
    assert weights[0] == 1
    assert 0 < weights[-1] < 0.9


@pytest.mark.parametrize("source", ["pool", "one model"])
def test_another_cap_rate_and_gain(models, pool, source):
    today, kept = person(9, 1e-6, rate=500), [4, 1, 3, 2]
    names = [today.recording.channels[c].lower() for c in kept]
    samples = today.recording.samples[:, [*kept, 5]]
    today = changed(today, samples=samples, channels=[*names, "extra"])
    messages = played(today, pool if source == "pool" else models[0], frozen=True)[1]
    assert area(messages) > 0.85
    assert {trial.status for trial in of_targets(Trial, messages)} == {"ok"}


def test_a_pool_of_the_wrong_polarity_is_given_up_with_a_warning(pool):
    today = person(9, -1)
    engine, messages = played(today, pool)
    assert area(messages, 120) > 0.9
    assert any("does not fit" in warning for warning in engine.status_fields()["warnings"])
    engine = played(person(9), pool)[0]
    assert not any("does not fit" in warning for warning in engine.status_fields()["warnings"])


def test_a_broken_session_is_left_out_and_no_signal_is_kept(models):
    state, members = pooled(*models, played(person(5, -1000))[0].state())
    assert [member.weight > 0.5 for member in members] == [True, True, True, False]
    assert "do not predict" in members[-1].problem
    of_three, of_one, model = (
        sum(array.nbytes for array in each.values())
        for each in (state, pooled(models[0])[0], models[0])
    )
    assert of_three < of_one + 2 * 5000  # a session adds only its fingerprints
    assert of_one < 0.15 * model


def test_a_model_that_began_from_a_pool_is_saved_and_resumed(pool, tmp_path):
    save_arrays(tmp_path / "pool.npz", pool)
    first, second = public(person(8)), public(person(9))
    first.load(tmp_path / "pool.npz")
    push(first, person(8).recording)
    first.save(tmp_path / "model.npz")
    second.load(tmp_path / "model.npz")
    assert area(push(second, person(9).recording)) > 0.9
    engine, resumed = played(person(8), pool)[0], engine_for(person(8).recording, person(8).config)
    resumed.restore(engine.state(), same_session=True)
    np.testing.assert_equal(resumed.analyses.state(), engine.analyses.state())


def test_what_cannot_work_is_refused_with_the_reason(pool):
    today = person(9)
    engine = engine_for(replace(today.recording, channels=list("uvwxyz")), today.config)
    with pytest.raises(UserError, match="the signal none of those"):
        engine.restore(pool, same_session=False)
    with pytest.raises(UserError, match="It is a pool itself"):
        pooled(pool)


@pytest.mark.parametrize("gain", [1e-3, 1e3])
def test_a_model_of_the_same_setup_follows_another_gain(models, gain):
    trials = of_targets(Trial, played(person(9, gain), models[0], frozen=True)[1])
    assert np.median([trial.components["p3"].p_response for trial in trials]) > 0.8
    assert 0.3 < np.median([trial.components["p3"].amplitude for trial in trials]) < 3


def test_a_classifier_of_another_window_is_not_used_and_status_says_so(pool):
    today, late = person(9), {"p3": {"window": [1.2, 1.5], "max_shift": 0.1}}
    engine = engine_for(today.recording, today.config | {"align": {"components": late}})
    engine.restore(pool, same_session=False)
    assert any("is not used" in warning for warning in engine.status_fields()["warnings"])


@pytest.mark.parametrize(("source", "drifting"), [("pool", 6), ("one model", 6), ("one model", 2)])
def test_an_amplifier_that_is_still_settling_does_not_upset_a_loaded_model(
    models, pool, source, drifting
):
    today = person(9)
    samples, times = today.recording.samples, today.recording.stamps - today.recording.stamps[0]
    drift = 3000 * samples.std() * np.exp(-times / 12) * np.sin(times / 2)
    samples = samples + np.outer(drift, np.linspace(0.5, 1, 6) * (np.arange(6) < drifting))
    samples[np.arange(len(samples)) % 250 < 3, 0] = np.nan
    today = changed(today, samples=samples.astype("f"))
    assert area(played(today, pool if source == "pool" else models[0], frozen=True)[1]) > 0.9


def test_a_useless_classifier_does_not_hold_todays_ratios_down():
    rng, targets = np.random.default_rng(0), np.arange(96) % 6 == 0
    own = 1.5 * (rng.normal(size=96) + 1.5 * targets) - 1.5**2 / 2
    useless = mixture.PriorRatios(rng.normal(0, 2, 96), mixture.ONE_SESSION)
    today, prior, _ = mixture.weights_beside(own, useless, targets)
    assert today > 0.7 > 0.2 > prior


def short(seed, gain=1.0, trials=40):
    session = evoked.eeg(8, trials, seed, rate=125, spacing=1.5, snr=1.0)
    return changed(session, samples=gain * session.recording.samples)


@pytest.fixture(scope="module")
def pair():
    return [played(short(seed))[0].state() for seed in range(2)]


def test_a_flipped_session_does_not_cancel_one_of_two_good_ones(pair):
    for seed in (10, 11):
        members = pooled(*pair, played(short(seed, -1))[0].state())[1]
        assert [member.weight > 0.5 for member in members] == [True, True, False]


def test_a_stray_cap_or_a_copy_is_left_out_wherever_it_stands(pair):
    stray = played(changed(short(9), channels=list("abcdefgh")))[0].state()
    members = pooled(stray, *pair, pair[0])[1]
    assert [member.weight > 0 for member in members] == [False, True, True, False]
    assert "channels" in members[0].problem
    assert "same recording as 1" in members[3].problem


def test_a_session_frozen_on_a_pool_passes_on_the_pool_and_not_its_own_noise(pair):
    pool = pooled(*pair)[0]
    passed_on = played(short(30, trials=20), pool, frozen=True)[0].state()
    found = [played(short(31, 10, 20), start, frozen=True)[1] for start in (pool, passed_on)]
    np.testing.assert_allclose(values(found[0], "p3"), values(found[1], "p3"), atol=1e-6)
    assert all(quality.anchor_settled for quality in of(Quality, found[0]) if quality.trials)


def test_an_artefact_in_the_first_trial_does_not_pass_for_another_gain(pair):
    today = short(20, trials=10)
    samples, first = today.recording.samples.copy(), today.recording.markers[0][0]
    rows = np.abs(today.recording.stamps - first - 0.3) < 0.6
    samples[rows] += np.random.default_rng(0).normal(0, 60, samples[rows].shape).astype("f")
    runs = [played(each, pair[0], frozen=True) for each in (today, changed(today, samples=samples))]
    np.testing.assert_allclose(*(values(found, "p3")[2:] for _, found in runs), atol=1e-4)
    assert not any("gain" in warning for warning in runs[1][0].status_fields()["warnings"])
    amplified = played(short(20, 10, 10), pair[0], frozen=True)[0]
    assert any("gain" in warning for warning in amplified.status_fields()["warnings"])


def cleaned(session, how):
    samples = session.recording.samples
    if how == "average reference":
        return changed(session, samples=samples - samples.mean(axis=1, keepdims=True))
    sections = signal.butter(4, 10, fs=session.recording.rate, output="sos")
    return changed(session, samples=signal.sosfiltfilt(sections, samples, axis=0).astype("f"))


def separation(messages):
    """Return by how much the targets' ratios exceed the others'."""
    scores = of(Score, messages)
    ratios = np.array([score.log_likelihood_ratio for score in scores])
    targets = np.array([score.condition == "target" for score in scores])
    return ratios[targets].mean() - ratios[~targets].mean()


@pytest.mark.parametrize("how", ["average reference", "low-pass"])
def test_a_frozen_model_of_cleaned_data_works_on_the_raw_signal(how):
    model = played(cleaned(person(0), how))[0].state()
    today = person(9)
    as_then = played(cleaned(today, how), model, frozen=True)[1]
    engine, messages = played(today, model, frozen=True)
    assert separation(messages) > 0.5 * separation(as_then) > 1
    truth = today.latencies["p3"][np.isfinite(today.latencies["p3"])]
    found = [trial.components["p3"] for trial in of_targets(Trial, messages)]
    assert np.corrcoef([each.latency for each in found], truth)[0, 1] > 0.35
    assert np.median([each.p_response for each in found]) > 0.8
    warned = any("today's noise" in warning for warning in engine.status_fields()["warnings"])
    assert warned == (how == "low-pass")
    if how == "average reference":
        np.testing.assert_allclose(values(messages, "p3"), values(as_then, "p3"), atol=1e-3)

    resumed = engine_for(today.recording, today.config)
    resumed.restore(engine.state(), same_session=True)
    np.testing.assert_equal(resumed.analyses.state(), engine.analyses.state())
    filters = [
        e.analyses.stages["classify"]._noise[0].classifier.filters for e in (engine, resumed)
    ]
    np.testing.assert_array_equal(*filters)


def test_a_model_keeps_its_reference_though_a_channel_was_filled_in_for_some_trials():
    calibration = cleaned(person(0), "average reference")
    samples, rate = calibration.recording.samples, calibration.recording.rate
    samples[-round(12 * rate) : -round(9 * rate), 1] = np.nan
    model = played(calibration)[0].state()
    as_then = played(cleaned(person(9), "average reference"), model, frozen=True)[1]
    raw = played(person(9), model, frozen=True)[1]
    np.testing.assert_allclose(values(raw, "p3"), values(as_then, "p3"), atol=1e-3)


def test_all_that_cleaning_took_out_is_found_beside_a_filled_in_channel():
    rng = np.random.default_rng(0)
    removed = np.linalg.qr(rng.standard_normal((16, 3)))[0]
    projector = np.eye(16) - removed @ removed.T
    epochs = rng.standard_normal((30, 80, 16)) @ projector
    epochs[:3, :, 5] += 0.3 * rng.standard_normal((3, 80))
    np.testing.assert_allclose(projector_of_epochs(epochs), projector, atol=1e-3)


def test_too_few_samples_are_not_taken_for_a_reference():
    assert projector_of(np.random.default_rng(0).standard_normal((50, 64))) is None


def test_a_model_of_re_referenced_data_bears_a_dead_channel():
    model = played(cleaned(person(0), "average reference"))[0].state()
    today = person(9)
    samples = today.recording.samples
    reference = evoked.eeg(1, 60, 5, snr=0, spacing=1).recording.samples[: len(samples)]
    samples = samples + 5 * reference
    whole = played(changed(today, samples=samples), model, frozen=True)[1]
    samples[:, 1] = 0
    lacking = played(changed(today, samples=samples), model, frozen=True)[1]
    latencies = [values(of_targets(Trial, messages), "p3") for messages in (whole, lacking)]
    assert np.corrcoef(latencies)[0, 1] > 0.8
    assert separation(lacking) > 0.7 * separation(whole)


@pytest.mark.parametrize("hertz", [4.013, 10.013, 25.013])
def test_a_rhythm_does_not_make_a_new_trial_pass_for_a_known_one(hertz):
    engine = engine_for(person(0).recording, person(0).config)
    layout = engine.analyses.stages["latency"].groups["target"].learner.layout
    rng, names = np.random.default_rng(0), list("abcdefgh")
    phases = 2 * np.pi * (hertz * layout.times + rng.random((400, 1)))
    rhythm = 20 * np.sin(phases)[..., None] * rng.normal(size=8)
    epochs = (rhythm + rng.normal(size=rhythm.shape)).astype("f")
    known = fingerprints_of(epochs[:16], names, layout)
    held = [any(each.hold(epoch, names, layout) for each in known) for epoch in epochs]
    assert held == [True] * 16 + [False] * 384


def without_a_response(seed):
    samples = evoked.eeg(6, 60, seed, snr=0, spacing=1).recording.samples
    return changed(person(seed), samples=samples[: len(person(seed).recording.stamps)])


@pytest.mark.parametrize("source", ["its model", "a pool", "average reference", "low-pass"])
def test_a_calibrations_own_trials_are_no_evidence(source):
    noise = without_a_response(3)
    first, as_new = played(noise if source in ("its model", "a pool") else cleaned(noise, source))
    start = pooled(first.state())[0] if source == "a pool" else first.state()
    engine, messages = played(noise, start, frozen=True)
    assert area(messages) > 0.65
    then = None if source == "a pool" else of_targets(Quality, as_new)[-1].auc
    for last in running_and_final(Quality, messages, "target"):
        assert (last.response, last.auc) == ("not_found", then)
    assert any("this very recording" in w for w in engine.status_fields()["warnings"])
    other = played(without_a_response(4), start, frozen=True)[0]
    assert not any("this very recording" in w for w in other.status_fields()["warnings"])


def test_an_estimate_from_a_pool_changes_nothing(pool):
    today = person(9)
    engine = engine_for(today.recording, today.config)
    engine.restore(pool, same_session=False)
    list(engine.intake.push_marker(*today.recording.markers[0][::-1]))
    *_, raw = engine.intake.push_samples(today.recording.samples, today.recording.stamps)
    before = engine.analyses.state()
    assert engine.analyses.estimate(raw).messages[-1].status == "ok"
    np.testing.assert_equal(engine.analyses.state(), before)


def test_a_pool_gives_way_to_ten_clear_targets():
    rng, targets = np.random.default_rng(0), np.arange(70) % 7 == 0
    own, pool = (size * (rng.normal(size=70) + size * (targets - 0.5)) for size in (2.7, 1.5))
    today, prior, _ = mixture.weights_beside(own, mixture.PriorRatios(pool, mixture.POOL), targets)
    assert 2.7 * today > 0.8 * 1.5 * prior > 0.5
