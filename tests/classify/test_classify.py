from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from stream_realign import UserError
from stream_realign._classify.auc import auc_with_interval
from stream_realign._core.playback import in_order
from stream_realign._selection import Selection
from stream_realign._simulation.speller import SHOWN, speller
from stream_realign.messages import Quality, Score, Template, Trial
from tests.sessions import build, changed, feed, load, of, save
from tools.detection.accuracy import detections
from tools.harness import part

SESSION = speller(6, 720, snr=1.1, rate=125, labelled=1 / 3, jitter=0.04)
TIMES = np.array([time for time, _ in SESSION.recording.markers])
TARGETS = SESSION.amplitudes["p3"] > 0
LEARNED = 240
COPYING = part(SESSION.recording, 0, TIMES[LEARNED] - 1)
SPELLING = part(SESSION.recording, TIMES[LEARNED] - 1, np.inf)


def ratios(messages):
    return np.array([s.log_likelihood_ratio for s in of(Score, messages)], float)


def auc(scores, targets):
    return auc_with_interval(scores[targets], scores[~targets]).auc


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """The messages of the calibration, the saved model, and the messages of the spelling."""
    engine, path = build(SESSION), tmp_path_factory.mktemp("model") / "model.npz"
    copying = feed(engine, COPYING)
    engine.analyses.set_frozen(True)
    save(engine, path)
    return copying, path, feed(engine, SPELLING)


def started(path, session=SESSION, frozen=True):
    engine = build(session)
    load(engine, path)
    if frozen:
        engine.analyses.set_frozen(True)
    return engine


def test_every_marker_is_scored_once_and_before_its_trial(calibrated):
    copying, _, spelling = calibrated
    scores = of(Score, copying + spelling)
    assert [(s.time, s.marker) for s in scores] == SESSION.recording.markers
    conditions = ["target" if target else "other" for target in TARGETS[:LEARNED]]
    assert [s.condition for s in scores] == conditions + [None] * (len(TIMES) - LEARNED)
    order = [(m.topic, m.time) for m in copying if isinstance(m, Score | Trial)]
    assert all(order.index(("score", t)) < order.index(("trial", t)) for t in TIMES[:LEARNED])
    assert not of(Trial, spelling)
    assert np.isnan(ratios(copying)[:40]).all()
    assert np.isfinite(ratios(copying)[80:]).all()


def test_the_ratios_are_calibrated_and_spell_the_text(calibrated):
    scores, targets = of(Score, calibrated[2]), TARGETS[LEARNED:]
    found = ratios(scores)
    assert auc(found, targets) > 0.9
    expected = special.expit(found + np.log(1 / 5))
    assert expected.mean() == pytest.approx(1 / 6, abs=0.03)
    assert targets[expected > 0.8].mean() > 0.8
    text = ""
    for first in range(0, len(scores), 120):
        letter = Selection(SHOWN)
        for score in scores[first : first + 120]:
            letter.add(score)
        text += letter.best if letter.count < 80 else "?"
    assert text == "AINW"
    latencies = np.array([score.latency for score in scores])[targets]
    assert np.corrcoef(latencies, SESSION.latencies["p3"][LEARNED:][targets])[0, 1] > 0.7
    assert latencies.mean() == pytest.approx(0.35, abs=0.03)


def test_quality_has_the_auc_of_the_published_scores(calibrated):
    found = ratios(calibrated[0])
    scored = np.isfinite(found)
    first, *_, before_last, last = of(Quality, calibrated[0])
    assert (first.auc, first.auc_interval, first.auc_settled) == (None, None, None)
    assert last.auc == before_last.auc == auc(found[scored], TARGETS[:LEARNED][scored])
    assert 0.5 < last.auc_interval[0] < last.auc < last.auc_interval[1] < 1


def test_the_targets_filter_finds_them_without_markers(calibrated):
    template = [t for t in of(Template, calibrated[0]) if t.condition == "target"][-1]
    taps = template.arrays["matched_filter"]
    assert np.abs(taps.sum(axis=1)).max() < 1e-4 * np.abs(taps).max()
    found = np.array([d.time for d in detections({"target": template}, SPELLING)])
    truth = (TIMES + SESSION.latencies["p3"])[TARGETS] + template.anchors["p3"] - 0.35
    right = np.abs(found[:, None] - truth).min(axis=1) < 0.04
    assert right.sum() > 12
    assert right.mean() > 0.7


def test_the_interval_of_the_auc_covers_the_truth():
    rng = np.random.default_rng(0)
    for distance in (0, 1, 2.5):
        drawn = [(rng.normal(distance, 1, 40), rng.normal(0, 1, 200)) for _ in range(300)]
        low, high = np.transpose([auc_with_interval(*scores).interval for scores in drawn])
        truth = stats.norm.cdf(distance / np.sqrt(2))
        assert 0.85 < np.mean((low < truth) & (truth < high)) < 0.98


def test_without_a_response_there_is_no_evidence_and_nothing_settles():
    session = speller(2, 240, 1, snr=0, rate=125, labelled=1)
    messages = feed(build(session), session.recording)
    quality = of(Quality, messages)[-1]
    assert quality.auc_interval[0] < 0.5
    assert quality.auc_settled is False
    assert np.abs(ratios(messages)[-100:]).mean() < 0.4


def test_a_saved_model_scores_alike_in_any_chunks_and_before_the_epoch_ends(calibrated):
    engine, waits, messages = started(calibrated[1]), [], []
    recording = part(SPELLING, 0, TIMES[LEARNED + 40])
    for markers, rows in in_order(recording, 3):
        for time, label in markers:
            engine.push_marker(label, time)
        messages += (new := engine.push_samples(recording.samples[rows], recording.stamps[rows]))
        waits += [recording.stamps[rows][-1] - score.time for score in of(Score, new)]
    assert len(waits) > 30
    assert max(waits) < engine.intake.epocher.wait - 0.05
    np.testing.assert_allclose(ratios(messages), ratios(calibrated[2])[: len(waits)], atol=1e-3)


def test_unknown_markers_are_never_learned(calibrated):
    engine = started(calibrated[1], frozen=False)
    messages = feed(engine, part(SPELLING, 0, TIMES[LEARNED + 120] - 1))
    np.testing.assert_allclose(ratios(messages), ratios(calibrated[2])[:120], atol=1e-3)


def test_faults_cost_their_own_flashes(calibrated):
    samples, kept = SPELLING.samples + 30_000, np.ones(len(SPELLING.stamps), bool)
    rows = np.searchsorted(SPELLING.stamps, TIMES[LEARNED:])
    samples[rows[50] :, 1] = np.nan
    samples[rows[200] : rows[300], 0] = 5
    samples[rows[150], 3] = 1e30
    samples[rows[330] : rows[340]] = np.inf
    kept[rows[400] : rows[402]] = False
    markers = sorted([*SPELLING.markers, SPELLING.markers[20]])
    broken = replace(SPELLING, samples=samples[kept], stamps=SPELLING.stamps[kept], markers=markers)
    found = np.delete(ratios(feed(started(calibrated[1]), broken)), 20)
    lost = np.flatnonzero(np.isnan(found))
    assert len(found) == len(rows)
    assert {334, 400} <= set(lost) <= {*range(325, 342), *range(394, 404)}
    assert auc(np.nan_to_num(found), TARGETS[LEARNED:]) > 0.85


def test_it_learns_through_dead_channels_and_blinks():
    samples = SESSION.recording.samples.copy()
    samples[:, 5], samples[2000:2600, 2], samples[3000:3100] = 0, np.nan, np.nan
    for row in range(500, len(samples) - 50, 700):
        samples[row : row + 40, :3] += 200 * np.hanning(40)[:, None]
    session = changed(SESSION, samples=samples)
    found = ratios(feed(build(session), part(session.recording, 0, TIMES[480] - 1)))
    assert auc(found[LEARNED:], TARGETS[LEARNED:480]) > 0.85


def test_reset_withdraws_the_classifier_and_frozen_says_so(calibrated):
    engine = started(calibrated[1])
    assert {q.condition: q.auc for q in of(Quality, engine.command_now("reset", "other"))} == {
        "target": None,
        "other": None,
    }
    assert np.isnan(ratios(feed(engine, part(SPELLING, 0, TIMES[LEARNED + 20])))).all()
    assert "before the classifier is calibrated" in " ".join(engine.status_fields()["warnings"])


def test_a_model_of_other_classes_is_refused(calibrated):
    swapped = changed(SESSION, {"classify": {"target": "other", "other": "target"}})
    with pytest.raises(UserError, match="tells 'target' from 'other'"):
        load(build(swapped), calibrated[1])


def test_old_signal_is_forgotten():
    session = speller(2, 480, snr=2, rate=64, labelled=1)
    engine = build(session, memory=20)
    found = ratios(feed(engine, session.recording))
    assert 60 <= engine.analyses.stages["classify"].training.rarer < 70
    assert auc(found[-120:], session.amplitudes["p3"][-120:] > 0) > 0.85
