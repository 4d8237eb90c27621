"""What is cut for each marker: trials, markers only to score, partial epochs and bad spans."""

import itertools

import numpy as np
import pytest

from stream_realign._acquisition.epocher import BadSpans
from stream_realign._acquisition.markers import Conditions, Duplicates, merge_sources
from stream_realign._acquisition.trigger import Trigger
from stream_realign._adapters.files.triggers import codes_of
from stream_realign._core.intake import Intake
from stream_realign._core.settings import parse_config
from stream_realign._labels import marker_label
from stream_realign._simulation import evoked
from stream_realign.config import Markers
from tests.sessions import changed, rejected, run, trials

STAMPS = np.arange(4000) / 100
COMPONENTS = {"p3": {"window": [0.1, 0.5], "max_shift": 0.1}}
CONFIG = {
    "conditions": {"a": ["a"], "b": ["b"]},
    "align": {"components": COMPONENTS},
    "classify": {"target": "a", "other": "b", "unknown": ["row *"]},
}


def cut(markers, size=50, spans=(), partial=False, **align):
    """The signal is its own time, so an epoch shows where it was cut."""
    intake = Intake(parse_config(CONFIG | {"align": CONFIG["align"] | align}), ["Cz"], 100)
    intake.epocher.bad_spans = BadSpans(spans)
    epochs = [raw for marker in markers for raw in intake.push_marker(*marker)]
    for start in range(0, len(STAMPS), size):
        epochs += intake.push_samples(STAMPS[start:][:size, None], STAMPS[start:][:size])
    epochs = [raw for raw in epochs if partial or raw.until is None]
    return epochs + list(intake.end("the end")), intake


def test_markers_that_are_only_scored_are_cut_but_are_no_trials():
    markers = [("a", 2), ("row 1", 11), ("x", 12), ("b", 20.5), ("row 2", 21), ("row 3", 39.9)]
    epochs, intake = cut(markers)
    assert [(e.trial, e.condition) for e in epochs] == [(1, "a"), (0, ""), (2, "b")] + [(0, "")] * 2
    assert (epochs[-1].reason, intake.markers.trials, intake.markers.unmatched) == (
        "the end",
        2,
        {"x": 1},
    )
    assert [e.sample for e in epochs] == pytest.approx([200, 1100, 2050, 2100, 3990])
    for earlier, later in itertools.pairwise(epochs[:-1]):
        assert later.potential.rows[0, 0] <= earlier.potential.rows[-1, 0]


@pytest.mark.parametrize("window", [[0.4, 0.6], [-0.6, -0.4]], ids=["late", "early"])
def test_an_epoch_reaches_up_to_the_bad_spans_beside_it_and_no_further(window):
    low, high = 20 + window[0] - 0.3, 20 + window[1] + 0.14
    spans = [(low - 1, low, "bad"), (high, high + 1, "bad")]
    components = {"p3": {"window": window, "max_shift": 0.1}}
    (epoch,), _ = cut([("a", 20)], spans=spans, components=components)
    assert epoch.potential.rows[[0, -1], 0] == pytest.approx([low, high], abs=0.025)


@pytest.mark.parametrize("size", [1, 37, 4000])
def test_partial_epochs_come_every_50_ms_and_change_nothing_else(size):
    markers = [("a", 5.003), ("row 1", 5.203), ("b", -0.1)]
    epochs, intake = cut(markers, size, partial=True, early=True)
    for label, time in markers[:2]:
        partials = [e for e in epochs if e.marker == label][:-1]
        wanted = np.arange(0.3, intake.epocher.wait, 0.05) + 0.007
        assert [e.until for e in partials] == pytest.approx(wanted)
        assert [e.potential.rows[-1, 0] for e in partials] == pytest.approx(time + wanted)
    whole = [(e.trial, e.reason, e.since_previous) for e in epochs if e.until is None]
    assert whole == [(e.trial, e.reason, e.since_previous) for e in cut(markers)[0]]
    assert sum(e.marker == "b" for e in epochs) == 1


def test_a_bad_span_rejects_its_trials_and_stays_out_of_the_noise():
    spans = [(5.4, 7.0, "marked BAD_blink"), (20.3, 20.3, "two recordings are joined")]
    epochs, _ = cut([("a", 5), ("a", 9), ("a", 20), ("a", 22)], spans=spans)
    assert [e.reason for e in epochs] == [spans[0][2], None, spans[1][2], None]
    assert 7.0 < epochs[1].potential.rows[0, 0] < 7.03
    assert 20.3 < epochs[3].potential.rows[0, 0] < 20.33


def test_playback_honours_bad_spans_and_tells_each_markers_sample():
    session = evoked.standard(trials=4, rate=250)
    times = np.array([time for time, _ in session.recording.markers])
    messages = run(changed(session, bad_spans=[(times[1], times[1] + 0.1, "marked BAD")]))
    assert rejected(messages) == {2: "marked BAD"}
    expected = (times - session.recording.stamps[0]) * 250
    assert [trial.sample for trial in trials(messages)] == pytest.approx(expected, abs=1e-3)


def test_an_event_from_two_sources_is_one_trial_and_so_is_one_that_is_marked_twice():
    markers = [("a", 5, "x"), ("a", 5.004, "y"), ("a", 5, "y"), ("a", 5, "x"), ("b", 5, "y")]
    epochs, _ = cut([*markers, ("a", 9, "x"), ("a", 9.2, "y")])
    assert sorted(e.marker for e in epochs) == list("aaab")
    first, second = [(1.0, "a"), (1.0, "a"), (3.0, "b")], [(1.003, "a"), (2.0, "b"), (2.999, "b")]
    assert merge_sources([first, second], 250) == [(1.0, "a"), (1.0, "a"), (2.0, "b"), (3.0, "b")]


def test_only_recent_events_are_remembered():
    duplicates = Duplicates(250, remembered=10)
    assert not any(duplicates.is_copy(str(i % 30), i, "x") for i in range(100))
    assert [duplicates.is_copy(str(i % 30), i, "y") for i in (99, 5)] == [True, False]
    assert sum(map(len, duplicates._by_label.values())) == 10


@pytest.mark.parametrize(
    ("code", "dtype"), [(2**24 + 1, "i4"), (2**24 + 1, "f8"), (2**53 + 1, "i8")]
)
def test_large_codes_survive(code, dtype):
    values = np.array([0, code, *[0] * 38], dtype)
    assert codes_of(values, np.arange(40), Trigger(Markers())) == [(1, str(code))]
    assert marker_label(values[1]) == str(code)
    config = CONFIG | {"conditions": {"a": [code], "b": [code - 1]}, "markers": {"channel": "in"}}
    intake = Intake(parse_config(config), ["in", "Cz"], 100)
    list(intake.push_samples(np.c_[values, values], STAMPS[:40]))
    assert intake.markers.matched == {"a": 1}


def test_a_pattern_that_hides_another_is_named():
    conditions = {"target": ["*target"], "other": ["*nontarget"]}
    intake = Intake(parse_config({"conditions": conditions, "align": CONFIG["align"]}), ["Cz"], 100)
    assert not [*intake.push_marker("a target", 1), *filter(None, intake.warnings())]
    list(intake.push_marker("a nontarget", 2))
    assert "the earlier pattern '*target'" in intake.warnings()[0]
    assert Conditions(conditions).describe_unmatched(intake.markers.labels) == intake.warnings()[0]


@pytest.mark.parametrize("entry", ["H\u00e4nde", "Ha\u0308nde", "Ha\u0308n*", "H?nde"])
@pytest.mark.parametrize("label", ["H\u00e4nde", "Ha\u0308nde"])
def test_an_accented_letter_matches_whether_it_is_one_character_or_two(entry, label):
    conditions = Conditions({"hands": [entry], "other": ["Hande"]})
    assert conditions.match(label) == "hands"
    assert conditions.describe_unmatched([label, "Hande"]) is None
