"""One stimulus makes one trial, however it is marked."""

import numpy as np
import pytest

from stream_realign._acquisition.markers import Conditions
from stream_realign._adapters.marker_reader import MarkerReader
from stream_realign._adapters.streams import Description
from stream_realign._core.intake import Intake
from stream_realign._core.settings import parse_config
from stream_realign.config import Markers

STIMULI = 2 + np.arange(20.0)


def marked(times, window=(0.1, 0.6), **markers):
    component = {"window": window, "max_shift": window[0]}
    config = {"conditions": {"a": ["go"]}, "align": {"components": {"wave": component}}}
    intake = Intake(parse_config(config | {"markers": markers}), ["Cz"], 5000)
    for time in np.sort(np.ravel(times)):
        list(intake.push_marker("go", time))
    return intake


@pytest.mark.parametrize("frames", [[0, 1], [0, 1, 2, 3, 4, 5], [0, 1, 2, 5, 6], range(30)])
@pytest.mark.parametrize("rate", [60, 144])
def test_a_marker_on_each_frame_is_one_stimulus(frames, rate):
    intake = marked(STIMULI[:, None] + np.array(frames) / rate)
    assert [raw.time for raw in intake.pending()] == list(STIMULI)
    assert "repeats_within" in " ".join(filter(None, intake.warnings()))


def test_stimuli_that_really_follow_so_fast_all_count():
    assert marked(2 + np.arange(60) / 60, repeats_within=0).markers.trials == 60
    assert marked(2 + np.arange(60) / 60, window=(0.002, 0.012)).markers.trials == 60
    assert marked([*STIMULI, 10.01, 15.01]).markers.trials == 22
    assert marked([*STIMULI, *STIMULI + 0.1], repeats_within=0.2).markers.trials == 20


def test_a_marker_without_a_time_makes_no_trial():
    intake = marked([2, np.nan, np.inf, 3])
    assert intake.markers.trials == 2
    assert "2 markers have a time stamp that is not a number" in str(intake.warnings())


def read(values, stamps, size):
    stream = Description("port", "Markers", "", 1, 250, True)
    reader = MarkerReader(stream, ["code"], Conditions({"a": ["3", "9"]}).match, Markers())
    parts = [slice(start, start + size) for start in range(0, len(values), size)]
    markers = [each for part in parts for each in reader.read(values[part, None], stamps[part])]
    return [(each.time, each.label) for each in markers if each.time]


@pytest.mark.parametrize("size", [1, 7, 10_000])
@pytest.mark.parametrize(("idle", "pulse"), [(8, [9] * 5), (0, [1, 3, 3, 3, 1]), (0, [3])])
def test_a_trigger_port_in_a_stream_of_its_own(idle, pulse, size):
    values = np.full(6000, idle)
    for row in (250 * STIMULI).astype(int):
        values[row : row + len(pulse)] = pulse
    assert read(values, np.arange(6000) / 250, size) == [(t, str(max(pulse))) for t in STIMULI]


def test_a_stream_that_only_declares_a_rate_is_no_port():
    times = 1 + np.arange(100) / 8
    assert read(np.full(100, 3), times, 10) == [(time, "3") for time in times]


def test_one_odd_marker_does_not_decide_for_the_session():
    assert marked([1.98, *2 + np.arange(200) / 20]).markers.trials >= 199
    assert marked([1, *np.ravel(STIMULI[:, None] + np.arange(30) / 60)]).markers.trials <= 25


def test_a_code_on_each_frame_with_nothing_between_the_stimuli_is_no_port():
    times = np.ravel(STIMULI[:, None] + np.arange(125) / 250)
    assert read(np.full(len(times), 3), times, 10) == [(time, "3") for time in STIMULI]


def test_a_port_may_rest_at_nan():
    values = np.where(np.arange(1000) % 250 == 125, 3, np.nan)
    assert len(read(values, np.arange(1000) / 250, 10)) == 4


def test_a_label_in_another_letter_case_is_named():
    intake = marked(STIMULI)
    list(intake.push_marker("Go", 30))
    assert "'Go' is in another letter case" in intake.warnings()[0]
