"""One event for each code that a trigger port sends, however its lines switch."""

import numpy as np
import pytest

from stream_realign import Engine
from stream_realign._acquisition.trigger import Trigger
from stream_realign._core.pipeline import Pipeline
from stream_realign.config import Markers
from stream_realign.messages import Trial

ALIGN = {"components": {"p3": {"window": [0.1, 0.5], "max_shift": 0.1}}}


def events(values, size, used="1", **settings):
    trigger = Trigger(Markers(**settings), used.__contains__)
    values = np.array([float(v.replace("-", "nan")) for v in values])
    found = [e for i in range(0, len(values), size) for e in trigger.edges(values[i : i + size])]
    return {edge.sample: edge.label for edge in found + trigger.last_edges()}


@pytest.mark.parametrize("size", [1, 2, 100])
@pytest.mark.parametrize(
    ("values", "right"),
    [
        ("0013330", {2: "3"}),  # a line rises early
        ("0333100", {1: "3"}),  # or falls late
        ("01333200", {1: "3"}),
        ("0111322200", {1: "1", 4: "2"}),  # or both, between two codes
        ("0100030", {1: "1", 5: "3"}),  # pulses of one sample
        ("0123010", {1: "1", 2: "2", 3: "3", 5: "1"}),
        ("0130310", {1: "1", 2: "3", 4: "3", 5: "1"}),
        ("0333111220", {1: "3", 4: "1", 7: "2"}),  # codes that follow each other directly
        ("0111551110", {1: "1", 4: "5"}),  # a button during a stimulus
        ("0111554440", {1: "1", 4: "5"}),  # which ends first
        ("0112233110", {1: "1", 3: "2", 5: "3", 7: "1"}),  # a port that holds its codes
        ("3303-33770", {3: "3", 7: "7"}),  # it starts inside a pulse
        ("8889988", {3: "1"}),  # an idle bit
        ("00001", {4: "1"}),
    ],
)
def test_each_event_is_found_once_at_its_first_sample(values, right, size):
    assert events(values, size) == right


def test_a_port_that_alternates_between_two_codes_is_followed():
    assert list(events("0" + "111333" * 5, 7, used="13").values()) == list("13331313")
    assert list(events("0" + "111555" * 5, 7).values()) == list("155555")  # a button, five times


def test_the_config_settles_what_a_falling_bit_means():
    assert events("0111551110", 3, consecutive=True) == {1: "1", 4: "5", 6: "1"}
    assert events("0333111220", 3, consecutive=False) == {1: "3", 7: "2"}


@pytest.mark.parametrize(("consecutive", "trials"), [(None, 1), (False, 1), (True, 2)])
def test_status_names_the_key_if_a_fall_could_have_been_a_trial(consecutive, trials):
    markers = {"channel": "in", "consecutive": consecutive}
    engine = Pipeline(
        {"conditions": {"a": [1]}, "markers": markers, "align": ALIGN}, ["Cz", "in"], 100
    )
    codes = np.repeat([0, 1, 5, 1, 0], [100, 30, 10, 10, 200])
    engine.push_samples(np.c_[np.sin(np.arange(350)), codes], np.arange(350) / 100)
    status = engine.status_fields()
    assert status["counts"]["trials"] == trials
    assert any("markers.consecutive" in w for w in status["warnings"]) == (consecutive is None)


def test_a_code_in_the_last_sample_is_a_trial_too():
    engine = Engine(
        {"conditions": {"a": [1]}, "markers": {"channel": "in"}, "align": ALIGN}, ["Cz", "in"], 100
    )
    engine.push_samples(np.c_[np.zeros(300), np.arange(300) == 299], np.arange(300) / 100)
    assert [m.status for m in engine.finish() if isinstance(m, Trial)] == ["rejected"]
