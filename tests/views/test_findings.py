"""What report, monitor and terminal say and draw, without a browser."""

import numpy as np
import pytest
from bokeh.models import Title
from msgspec.structs import replace

from stream_realign._simulation import evoked
from stream_realign._views import findings
from stream_realign._views.averages import averages_of
from stream_realign._views.dashboard import Dashboard
from stream_realign._views.methods_text import methods
from stream_realign._views.session_view import SessionView
from stream_realign.messages import Contrast, Network, NetworkChannel, Quality, Trial
from tests.sessions import build, changed, feed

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


def network(*channels):
    return Network(condition="a", trials=9, channels={f"G{i}": c for i, c in enumerate(channels)})


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([A], "A response, with no jitter worth removing"),
        ([replace(A, jitter_interval={"p3": (0.07, 0.1)})], "cannot be timed yet"),
        ([replace(A, response="not_found")], "No response found"),
        ([*TRIALS, A, B], 'add `contrasts: [["a", "b"]]`'),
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
        page.update(view)
        return " ".join(title.text for title in page.layout.select({"type": Title}))

    page = Dashboard("test")
    assert "Scalp map at" in titles()
    for message in engine.command_now("reset"):
        view.take(message)
    assert "Scalp map at" not in titles()
