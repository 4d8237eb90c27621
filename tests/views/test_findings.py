"""What report, monitor and terminal say and draw, without a browser."""

import numpy as np
import pytest
from bokeh.models import Title
from msgspec.structs import replace

from stream_realign._commands import Command
from stream_realign._latency.plain_average import plain_figures
from stream_realign._simulation import evoked
from stream_realign._views import findings
from stream_realign._views.averages import averages_of
from stream_realign._views.glance import next_step
from stream_realign._views.group_results import MEASURES, Study, why_unlike
from stream_realign._views.methods_text import methods
from stream_realign._views.sections import Section
from stream_realign._views.session_view import SessionView
from stream_realign.config import Align, Component
from stream_realign.messages import (
    Contrast,
    Network,
    NetworkChannel,
    Quality,
    Status,
    Template,
    Trial,
)
from tests.sessions import build, changed, feed, of

A = Quality(condition="a", trials=50, method="bayes", verdict="no_gain", response="present")
B = replace(A, condition="b")
TRIALS = [Trial(trial=1, condition=name, marker=name, time=0, status="ok") for name in "ab"]
LATER = Contrast(
    conditions=("a", "b"), component="p3", difference=0.03, interval=(0.02, 0.04), p_value=0.001
)
CHANNEL = NetworkChannel(
    threshold=3, task_hit_rate=1, baseline_hit_rate=0, p_screen=0, p_hits=0, median_onset=0.2
)
FITTED = replace(CHANNEL, mean_onset=0.1, mean_onset_interval=(0.09, 0.11), rank=(1, 2))


def view_of(messages):
    view = SessionView()
    for message in messages:
        view.take(message)
    return view


def timed(quality, peak):
    return replace(quality, peak={"p3": peak}, peak_interval={"p3": (peak - 0.02, peak + 0.02)})


def network(*channels):
    return Network(condition="a", trials=9, channels={f"G{i}": c for i, c in enumerate(channels)})


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([A], "A response, with no jitter worth removing"),
        ([replace(A, jitter_interval={"p3": (0.07, 0.1)})], "cannot be timed yet"),
        ([replace(A, response="not_found")], "No response found"),
        ([timed(A, 0.3), timed(B, 0.35)], "b minus a, is 50 ms (90 % interval 22 to 78 ms"),
        ([replace(timed(A, 0.3), area_latency={"p3": 0.4})], "area latency is 100 ms later"),
        ([*TRIALS, A, B, LATER], "p3 is 30 ms later in b than in a"),
        ([A, B, replace(LATER, p_value=0.3)], "No clear difference"),
        ([A, replace(B, response="not_found"), LATER], "no response was found in b"),
        ([replace(A, auc=0.9, auc_settled=True)], "calibration is long enough"),
        ([replace(A, auc=0.55, auc_interval=(0.45, 0.65))], "not yet better than chance"),
        ([network()], "No task-related channel"),
        ([network(CHANNEL)], "earliest median onset is 200 ms"),
        ([network(replace(FITTED, jitter=0.002))], "channel, with no jitter worth removing"),
        ([network(FITTED)], "only the average can be timed"),
        ([network(FITTED, replace(FITTED, single_trials=True))], "1 other channel may be as early"),
    ],
)
def test_each_outcome_has_its_own_words(messages, words):
    view = view_of(messages)
    found = findings.of_condition(view.conditions["a"]) + findings.of_session(view)
    assert words in " ".join(f"{each.headline}. {each.detail}" for each in found)


def test_conditions_in_a_contrast_are_drawn_at_their_own_mean_latencies():
    session = evoked.eeg(6, 40, snr=8, rate=125)
    moved = [
        (t - 0.08 * (i % 2), "ab"[i % 2]) for i, (t, _) in enumerate(session.recording.markers)
    ]
    conditions = {"conditions": {"a": ["a"], "b": ["b"]}}
    session = changed(
        session, conditions, markers=moved, channels=["Fz", "C3", "C4", "P3", "P4", "Oz"]
    )
    engine = build(session, contrasts=[["a", "b"]])
    view = view_of(feed(engine, session.recording))
    for i, condition in enumerate(view.conditions.values()):
        averages = averages_of(condition)
        top = averages.times[np.nanargmax(np.abs(averages.realigned[averages.largest]))]
        truth = 1000 * (session.latencies["p3"][i::2].mean() + 0.08 * i)
        assert [top, averages.peaks["p3"]] == pytest.approx([truth, truth], abs=20)
    assert "doi:10.1007/BF02474247" in " ".join(methods(view, session.config, "1")[1])

    def titles():
        page.update(view.conditions["a"])
        return " ".join(title.text for title in page.layout.select({"type": Title}))

    page = Section()
    assert "Scalp map at" in titles()
    for message in engine.command_now("reset"):
        view.take(message)
    assert "Scalp map at" not in titles()


def test_enough_trials_is_said_of_the_frozen_template():
    session = evoked.eeg(4, 80, snr=2.5, rate=125)
    shares = []
    for frozen_at in (11, 79):
        engine = build(session)
        engine.push_command(Command(session.recording.markers[frozen_at][0] - 0.1, "freeze"))
        view = view_of([engine_status(engine), *feed(engine, session.recording)])
        condition = view.conditions["stimulus"]
        shares.append(condition.quality.noise_share)
        assert ("Enough trials" in findings.of_condition(condition)[0].detail) == (frozen_at > 11)
    assert shares[0] > 2.5 * shares[1]


def engine_status(engine):
    return Status(state="running", **engine.status_fields())


def test_frozen_before_any_trial_is_told_to_unfreeze():
    session = evoked.eeg(4, 50, snr=6, rate=125)
    engine = build(session)
    engine.command_now("freeze")
    view = view_of([*feed(engine, session.recording), engine_status(engine)])
    view.status = replace(view.status, streams={"signal": {"connected": True}})
    assert "no longer fits" not in " ".join(view.warnings)
    assert next_step(view) == ("bad", "Nothing is calibrated yet. Press Unfreeze.")


def test_the_methods_name_the_channels_and_trials_that_were_used():
    session = evoked.eeg(3, 30, snr=6, rate=125)
    session.recording.samples[-600:, 1] = 0
    engine = build(session)
    engine.push_command(Command(session.recording.markers[18][0] - 0.1, "reset"))
    view = view_of([*feed(engine, session.recording), engine_status(engine)])
    paragraph = methods(view, session.config, "1")[0]
    assert "on 3 channels" in paragraph
    assert "12 of 12 for stimulus" in paragraph


def test_a_study_leaves_out_who_has_no_peak_and_says_why():
    why = "p3 has no latency: Cz is most positive at the end of the window"
    session = evoked.eeg(2, 10, snr=6, rate=125)
    template = of(Template, feed(build(session), session.recording))[-1]
    shared = [replace(template, condition=name) for name in "ab"] + [timed(A, 0.3), LATER]
    lasts = {"1": timed(B, 0.33), "2": timed(B, 0.34), "3": replace(B, warnings=[why])}
    study = Study({name: view_of([*shared, last]) for name, last in lasts.items()})
    assert list(next(study.tests()).by_session) == ["1", "2"]
    assert study.conditions["b"]["3"].why_untimed("p3") == why


def test_the_area_latency_halves_the_area_of_the_peaks_polarity():
    times = np.arange(-0.2, 1, 1 / 64)
    wave = -5 * evoked.bump(times, 0.4, 0.05) + 9 * evoked.bump(times, 0.1, 0.02)
    align = Align(components={"n4": Component(window=(0.0, 0.8), max_shift=0.1)})
    arrays = {"trace_times": times, "epoch_average": np.array([0 * wave, wave])}
    quality = {"peak_channel": {"n4": "Pz"}, "amplitude": {"n4": -5.0}}
    found = plain_figures(align, ["Cz", "Pz"], {"windows": {"n4": (0, 0.8)}}, arrays, quality)
    assert found["area_latency"]["n4"] == pytest.approx(0.4, abs=0.001)
    mean = (9 * 0.02 - 5 * 0.05) * np.sqrt(2 * np.pi) / 0.8
    assert found["mean_amplitude"]["n4"] == pytest.approx(mean, rel=0.02)


def test_a_bad_electrode_does_not_hide_the_next_step():
    connected = {"signal": {"connected": True}}
    status = Status(state="running", streams=connected, paused=True, bad_channels={"Cz": "flat"})
    step = next_step(view_of([status]))[1]
    assert "Cz" in step
    assert "Unpause" in step


def test_a_detector_that_waits_for_a_template_does_not_blame_the_markers():
    status = Status(state="waiting", streams={"signal": {"connected": True}})
    assert "marker" in next_step(view_of([status]))[1]
    status = replace(status, warnings=["waiting for a template of 'a'"])
    assert "no template" in next_step(view_of([status]))[1]


@pytest.mark.parametrize(
    ("trials", "reach", "enough"), [(9, 0.01, False), (40, 0.1, False), (40, 0.01, True)]
)
def test_onsets_are_calibrated_by_enough_trials_and_narrow_intervals(trials, reach, enough):
    channel = replace(FITTED, mean_onset_interval=(0.1 - reach, 0.1 + reach))
    network = Network(condition="a", trials=trials, channels={"G1": channel})
    status = Status(state="running", streams={"signal": {"connected": True}})
    assert ("enough" in next_step(view_of([TRIALS[0], network, status]))[1]) == enough


@pytest.mark.parametrize(
    ("change", "compared"),
    [
        ({}, set(MEASURES)),
        ({"area_channel": {"p3": "Fz"}}, {"peak", "jitter"}),
        ({"amplitude": {"p3": -5.0}}, {"mean_amplitude"}),
        ({"verdict": "aligned"}, set(MEASURES) - {"amplitude"}),
    ],
)
def test_a_study_subtracts_only_figures_that_mean_the_same(change, compared):
    one = replace(A, area_channel={"p3": "Pz"}, amplitude={"p3": 5.0})
    other = replace(one, **change)
    assert {m for m in MEASURES if not why_unlike(one, other, "p3", m)} == compared


def test_a_study_passes_over_a_contrast_with_a_condition_that_nobody_has():
    study = Study({"one": view_of([TRIALS[0], A, LATER])})
    assert list(study.tests()) == []
    assert list(study.conditions) == ["a"]
