"""A calibration goes from session to session. What is said of a session is its own."""

import shutil
import threading
from contextlib import suppress
from dataclasses import replace
from unittest import mock

import mne
import numpy as np
import pytest
import yaml

from stream_realign._adapters.files.checkpoints import ArchiveWriter
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._core import change_log
from stream_realign._core.model_file import load_arrays
from stream_realign._core.settings import parse_config
from stream_realign._service.live.opening import Start
from stream_realign._service.live.service import Service
from stream_realign._simulation import ecog, evoked
from stream_realign._simulation.speller import speller
from stream_realign.messages import Contrast, Network, Quality, Score, Template, Trial
from tests.sessions import (
    build,
    changed,
    feed,
    load,
    of,
    public,
    push,
    run,
    running_and_final,
    save,
    values,
)
from tools.harness import part


def day(seed, snr=3.0, trials=40, later=0.0):
    session = evoked.standard("mono", snr, trials, seed, rate=64, spacing=1.5)
    return changed(session, markers=[(t - later, label) for t, label in session.recording.markers])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    engine, path = public(day(0)), tmp_path_factory.mktemp("calibration") / "model.npz"
    assert of(Quality, push(engine, day(0).recording))[-1].verdict == "aligned"
    engine.save(path)
    return path


def carried(session, model, frozen, **align):
    engine = public(session, **align)
    announced = engine.load(model)
    if frozen:
        engine.freeze()
    return announced + push(engine, session.recording)


def analyzed(commands, session, out, *more):
    write_xdf(file := out.with_suffix(".xdf"), session.recording)
    (config := out.with_suffix(".yaml")).write_text(yaml.safe_dump(session.config))
    commands.run("analyze", file, "--config", config, "--out", out, *more)
    return out


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("today", [day(1, snr=0), day(1, later=0.06)], ids=["noise", "later"])
def test_the_results_are_those_of_the_session_alone(model, today, frozen):
    messages, alone = carried(today, model, frozen), run(today)
    assert (of(Quality, messages)[0].trials, of(Quality, messages)[0].response) == (
        0,
        "calibrating",
    )
    both = running_and_final(Quality, messages), running_and_final(Quality, alone)
    for ours, theirs in zip(*both, strict=True):
        assert (ours.response, ours.peak, ours.jitter) == (
            theirs.response,
            theirs.peak,
            theirs.jitter,
        )
    assert ours.verdict == theirs.verdict
    last, own = of(Template, messages)[-1], of(Template, alone)[-1]
    for name in ("average", "epoch_average", "epoch_realigned", "traces", "shifts"):
        np.testing.assert_array_equal(last.arrays[name], own.arrays[name])
    np.testing.assert_array_equal(last.arrays["session_realigned"], own.arrays["session_realigned"])
    both = not frozen and ours.response == "present"  # in noise, the earlier trials are given up
    assert (last.trials, last.nave["average"]) == (80 if both else 40, 40)
    assert np.isfinite(values(messages)).all()


def test_freezing_holds_the_template_and_not_the_results():
    session, engine = day(2, trials=60), public(day(2))
    split = session.recording.markers[30][0] - 0.6
    before = push(engine, part(session.recording, 0, split))
    engine.freeze()
    after, then = push(engine, part(session.recording, split, np.inf)), of(Template, before)[-1]
    for template in of(Template, after):
        assert (template.version, template.anchors) == (then.version, then.anchors)
        for name in ("realigned", "matched_filter"):
            np.testing.assert_array_equal(template.arrays[name], then.arrays[name])
    for last in running_and_final(Quality, after):
        assert (last.trials, last.verdict) == (60, "aligned")
        assert last.peak["response"] == pytest.approx(
            session.latencies["response"].mean(), abs=0.01
        )


def test_a_frozen_template_that_no_longer_fits_is_named(model):
    engine = build(flipped := day(1, snr=-3.0))
    load(engine, model)
    engine.analyses.set_frozen(True)
    running, final = running_and_final(Quality, feed(engine, flipped.recording))
    assert (running.response, running.verdict) == ("present", "no_gain")
    assert (final.response, final.verdict) == ("present", "aligned")  # it judges its own fit
    assert "no longer fits 'stimulus'" in " ".join(engine.status_fields()["warnings"])


@pytest.mark.parametrize("frozen", [False, True])
def test_resuming_continues_the_calibration_and_the_evidence(model, frozen, tmp_path):
    session = day(1, later=0.06)
    first, second, split = build(session), build(session), session.recording.markers[20][0] - 0.6
    load(first, model)
    first.analyses.set_frozen(frozen)
    feed(first, part(session.recording, 0, split))
    save(first, tmp_path / "model.npz")
    load(second, tmp_path, same_session=True)
    second.analyses.set_frozen(frozen)
    second.intake.markers.trials = 20
    whole, resumed = (
        feed(each, part(session.recording, split, np.inf)) for each in (first, second)
    )
    np.testing.assert_allclose(values(resumed), values(whole), atol=1e-3)
    both = running_and_final(Quality, whole), running_and_final(Quality, resumed)
    for one, other in zip(*both, strict=True):
        assert (other.trials, other.verdict) == (40, "aligned")
        assert other.peak == pytest.approx(one.peak, abs=3e-3)


def test_the_exports_of_a_frozen_session_are_its_own(model, commands, tmp_path):
    out = analyzed(commands, day(1, snr=0), tmp_path / "out", "--model", model, "--frozen")
    for average in mne.read_evokeds(out / "templates-ave.fif", verbose="error"):
        assert np.abs(average.data).max() < 0.7e-6  # the calibration's response is 3 uV
    assert "No response found" in (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize("frozen", [False, True])
def test_task_related_channels_are_those_of_the_session(frozen, tmp_path):
    first, rest = (ecog.ecog(4, count, 16, rate=500, window=0.5) for count in (2, 0))
    push(engine := public(first), first.recording)
    engine.save(tmp_path / "model.npz")
    messages = carried(rest, tmp_path, frozen)
    announced, last = of(Network, messages)[0], of(Network, messages)[-1]
    assert (announced.trials, set(announced.channels)) == (0, set(first.latencies))
    assert (last.trials, last.channels) == (16, {})
    assert of(Template, messages)[-1].envelope_channels == []


def test_a_saved_classifier_brings_no_auc_and_scores_unknown_markers_alone(commands, tmp_path):
    copying = speller(2, 120, snr=2, rate=64, labelled=1)
    model = analyzed(commands, copying, tmp_path / "copying")
    assert {quality.auc for quality in of(Quality, public(copying).load(model))} == {None}
    free = speller(2, 120, 1, snr=2, rate=64, labelled=0)
    out = analyzed(commands, free, tmp_path / "free", "--model", model, "--frozen")
    rows = (out / "scores.tsv").read_text().splitlines()[1:]
    assert len(rows) == 120
    assert "n/a" not in {row.split("\t")[5] for row in rows}


def in_blocks(count):
    """The response is three times as large in the first block."""
    large, small = (day(0, snr, 2 * count).recording for snr in (9, 3))
    first = large.stamps[:, None] < large.markers[count][0] - 0.6
    markers = [(time, "ab"[i >= count]) for i, (time, _) in enumerate(large.markers)]
    samples, conditions = np.where(first, large.samples, small.samples), {"a": ["a"], "b": ["b"]}
    session = replace(day(0), recording=large)
    return changed(session, {"conditions": conditions}, samples=samples, markers=markers)


def test_a_condition_keeps_its_waveform_when_its_trials_have_left_the_buffer(tmp_path):
    session, shared = in_blocks(30), {"contrasts": [["a", "b"]], "memory": 20}
    messages = push(engine := public(session, **shared), session.recording)
    engine.save(tmp_path / "model.npz")
    for told in (messages, public(session, **shared).load(tmp_path)):
        sizes = {t.condition: t.arrays["realigned"].max() for t in of(Template, told)}
        assert sizes == pytest.approx({"a": 9, "b": 3}, rel=0.15)


def test_a_reset_withdraws_both_conditions_of_a_contrast():
    session = in_blocks(10)
    push(engine := public(session, contrasts=[["a", "b"]]), session.recording)
    withdrawn = engine.reset("a")
    assert {t.condition: t.arrays for t in of(Template, withdrawn)} == {"a": {}, "b": {}}
    assert {q.condition: q.trials for q in of(Quality, withdrawn)} == {"a": 0, "b": 0}
    assert [contrast.difference for contrast in of(Contrast, withdrawn)] == [None]


def test_a_model_without_its_log_says_so_until_report_has_folded_it_in(model, commands, tmp_path):
    folder = analyzed(commands, day(0, trials=10), tmp_path / "crashed")
    writer = ArchiveWriter(folder / "model.npz")
    for state in [load_arrays(folder / "model.npz"), load_arrays(model)]:
        writer.save(state)
    with pytest.warns(UserWarning, match=r"lacks what was learned later.*model\.changes"):
        assert public(day(0)).load(shutil.copy(folder / "model.npz", tmp_path))[0].trials == 10
    commands.run("report", folder)
    assert public(day(0)).load(shutil.copy(folder / "model.npz", tmp_path))[0].trials == 40


def test_names_of_conditions_are_saved_as_text(tmp_path):
    session = day(0, trials=10)
    session = changed(session, {"conditions": {"../a/b%2F \u00e4.npy": ["stimulus"], "": ["x"]}})
    push(engine := public(session), session.recording)
    engine.save(tmp_path / "model.npz")
    assert [t.trials for t in of(Template, public(session).load(tmp_path))] == [10]


def test_a_condition_that_comes_back_gets_its_new_waveform():
    large, small = (day(0, snr, 100).recording for snr in (9, 3))
    first = large.stamps[:, None] < large.markers[20][0] - 0.6
    labels = ["a"] * 20 + ["b"] * 20 + ["b", "b", "a"] * 20
    markers = [(time, label) for (time, _), label in zip(large.markers, labels, strict=True)]
    session = changed(
        replace(day(0), recording=large),
        {"conditions": {"a": ["a"], "b": ["b"]}},
        samples=np.where(first, large.samples, small.samples),
        markers=markers,
    )
    told = of(Template, run(session, contrasts=[["a", "b"]], memory=20))
    last = [template for template in told if template.condition == "a"][-2]
    assert last.arrays["realigned"].max() == pytest.approx(3, rel=0.3)


def test_a_larger_signal_is_no_artefact_to_a_frozen_calibration(model):
    louder = changed(day(1), samples=4 * day(1).recording.samples)
    assert of(Quality, carried(louder, model, frozen=True))[-1].trials == 40


@pytest.mark.filterwarnings("ignore:the model is only a starting point")
@pytest.mark.parametrize("end", [0.5, 0.55], ids=["the model's window", "another"])
def test_loading_keeps_the_conditions_that_the_model_lacks(model, end):
    markers = [(time, "other") for time, _ in day(1).recording.markers]
    # A saved field is called `noise` too.
    conditions = {"conditions": {"stimulus": ["stimulus"], "noise": ["other"]}}
    session = changed(day(1), conditions, markers=markers)
    component = session.config["align"]["components"]["response"] | {"window": [0, end]}
    engine = public(session, components={"response": component})
    split = markers[30][0] - 0.6
    push(engine, part(session.recording, 0, split))
    assert {t.condition: t.trials for t in of(Template, engine.load(model))}["noise"] == 30
    messages = push(engine, part(session.recording, split, np.inf))
    assert {trial.status for trial in of(Trial, messages)} == {"ok"}
    assert [last.tested_at for last in running_and_final(Quality, messages, "noise")] == [40, 40]


def test_after_a_freeze_the_template_has_every_trial_and_the_same_anchor():
    session = day(2, trials=60)
    engine = public(session)
    first, second = (session.recording.markers[n][0] - 0.6 for n in (20, 40))
    before = push(engine, part(session.recording, 0, first))
    engine.freeze()
    frozen = push(engine, part(session.recording, first, second))
    engine.unfreeze()
    after = push(engine, part(session.recording, second, np.inf))
    templates = [of(Template, messages)[-1] for messages in (before, frozen, after)]
    assert [template.trials for template in templates] == [20, 20, 60]
    assert templates[0].anchors == templates[2].anchors
    errors = values(before + frozen + after) - session.latencies["response"]
    assert np.median(errors[41:]) == pytest.approx(np.median(errors[20:41]), abs=0.008)


def test_another_method_adds_todays_trials_to_a_models_until_they_fill_its_memory(tmp_path):
    first, second = day(0, trials=20), day(1, trials=40, later=0.03)
    push(engine := public(first, method="woody", memory=30), first.recording)
    engine.save(tmp_path / "model.npz")
    messages = carried(second, tmp_path, frozen=False, method="woody", memory=30)
    weights = [quality.model_weight for quality in of(Quality, messages)]
    assert weights == sorted(weights, reverse=True)
    assert (weights[0], weights[30]) == (1, 0)
    assert 0.4 < weights[10] < 0.6
    assert of(Template, messages)[10].trials == 30
    errors = values(messages) - second.latencies["response"]
    assert np.median(errors[30:]) == pytest.approx(np.median(errors[:30]), abs=0.012)


def test_a_log_that_report_folds_in_during_a_save_is_begun_anew(tmp_path):
    writer = ArchiveWriter(path := tmp_path / "model.npz")
    writer.save({"a": np.zeros(1000)})
    record = change_log.record

    def interrupted(*arrays):
        ArchiveWriter(path).finish()
        return record(*arrays)

    with mock.patch.object(change_log, "record", interrupted), suppress(OSError):
        writer.save({"a": np.ones(1000)})
    writer.save({"a": np.full(1000, 2.0)})
    assert load_arrays(path)["a"][0] == 2


def test_the_latency_of_a_score_follows_a_calibration_that_goes_on_learning(tmp_path):
    first, second = (speller(2, 300, seed, snr=3, rate=64, labelled=1) for seed in (0, 1))
    push(engine := public(first), first.recording)
    engine.save(tmp_path / "model.npz")
    second = changed(second, markers=[(t - 0.08, label) for t, label in second.recording.markers])
    messages = carried(second, tmp_path, frozen=False)
    scores = [s.latency for s in of(Score, messages) if s.condition == "target"][-20:]
    trials = [t for t in of(Trial, messages) if t.condition == "target"][-20:]
    latencies = [estimate.latency for t in trials for estimate in t.components.values()]
    assert np.mean(scores) == pytest.approx(np.mean(latencies), abs=0.03)


def test_a_reset_while_frozen_says_why_no_latency_comes(model):
    load(engine := build(day(1)), model)
    engine.analyses.set_frozen(True)
    engine.command_now("reset")
    assert "until you unfreeze" in " ".join(engine.status_fields()["warnings"])


def test_a_frozen_session_resumes_frozen(model, commands, tmp_path):
    out = analyzed(commands, day(1, trials=10), tmp_path / "out", "--model", model, "--frozen")
    anywhere = dict.fromkeys(("address", "control"), "tcp://127.0.0.1:*")
    config, stop = parse_config(day(1).config | {"publish": anywhere}), threading.Event()
    service = Service(config, Start(out, resume=True), stop)
    stop.set()
    service.run()
    assert service.status().frozen
