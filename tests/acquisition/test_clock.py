"""Where markers are placed among samples whose stamps are late, bunched or wrong for a while."""

import numpy as np
import pytest

from stream_realign._core.intake import Intake
from stream_realign._core.playback import in_order
from stream_realign._core.settings import parse_config
from stream_realign._recording import Recording
from tools.acquisition import timing
from tools.acquisition.links import LINKS, bursts

RATE, INDEX = 250, np.arange(15_000)
TRUTH = 1000 + INDEX / 250.1
TIMES = np.arange(1004, 1058, 1.03)
CONFIG = {
    "conditions": {"a": [1]},
    "align": {"components": {"p3": {"window": [0.1, 0.5], "max_shift": 0.1}}},
}


def cuts(stamps, size=125, times=TIMES, codes=None):
    config = CONFIG | ({} if codes is None else {"markers": {"channel": "in"}})
    samples = np.zeros((len(stamps), 1)) if codes is None else np.c_[codes, codes]
    names = ["Cz", "in"][: samples.shape[1]]
    recording = Recording(samples, stamps, RATE, names, [(time, "1") for time in times])
    intake, found = Intake(parse_config(config), names, RATE), []
    for markers, rows in in_order(recording, size):
        found += [cut for time, label in markers for cut in intake.push_marker(label, time)]
        found += intake.push_samples(samples[rows], stamps[rows])
    found += list(intake.end("the end"))
    return sorted(found, key=lambda cut: cut.trial)


def errors(found, truth=TRUTH):
    """Return how far off each marker was placed, in seconds; NaN for a rejected trial."""
    places = [np.nan if cut.reason else cut.sample for cut in found]
    return np.interp(places, np.arange(len(truth)), truth) - [cut.time for cut in found]


@pytest.mark.parametrize("link", list(LINKS)[:-1])
def test_late_stamps_move_no_marker_whatever_the_chunks(link):
    stamps = LINKS[link](TRUTH, np.random.default_rng(1))
    found = errors(cuts(stamps))
    assert abs(found.mean()) < 0.007
    assert found.std() < 0.002
    np.testing.assert_array_equal(found, errors(cuts(stamps, 37)))


@pytest.mark.parametrize("link", list(LINKS)[:6])
@pytest.mark.parametrize("gap", [0.2, 3, -900])
def test_a_gap_or_a_reset_is_found_among_late_stamps(link, gap):
    truth = TRUTH + gap * (INDEX >= 7500)
    rng = np.random.default_rng(2)
    stamps = np.concatenate([LINKS[link](half, rng) for half in np.split(truth, 2)])
    rows = np.arange(1000, 14_500, 257)
    found = cuts(stamps, times=truth[rows])
    kept = np.array([cut.reason is None for cut in found])
    assert all(kept[np.abs(rows - 7500) > 2 * RATE])
    assert not any(kept[(rows < 7500) & (rows + 0.6 * RATE > 7500)])
    assert np.abs([cut.sample for cut in found if not cut.reason] - rows[kept]).max() < 5


@pytest.mark.parametrize("jump", [200_000, -200_000, 60, np.nan])
@pytest.mark.parametrize("size", [125, 15_000])
def test_stamps_that_jump_and_return_cost_only_the_trials_that_they_touch(jump, size):
    stamps = TRUTH + np.where((TRUTH > 1030) & (TRUTH < 1035), jump, 0)
    found = errors(cuts(stamps, size))
    assert np.abs(found[(TIMES < 1029) | (TIMES > 1035.1)]).max() < 0.001
    assert np.nanmax(np.abs(found)) < 0.001


@pytest.mark.parametrize("wrong", [0.0, 1e9, -0.03])
def test_one_wrong_stamp_does_not_move_the_line(wrong):
    stamps = TRUTH.copy()
    stamps[5000] = wrong if wrong >= 0 else stamps[5000] + wrong
    assert np.abs(errors(cuts(stamps))).max() < 0.001


@pytest.mark.parametrize("gap", [0, 0.3, 20])
def test_a_trigger_keeps_its_sample_whatever_the_stamps(gap):
    rows, codes = np.arange(1050, 14_500, 500), np.zeros(len(INDEX))
    codes[rows] = 1
    delays = np.random.default_rng(0).exponential(0.03, len(INDEX))
    stamps = bursts(TRUTH + gap * (INDEX >= 7500), 10, delays)
    found = cuts(stamps, times=[], codes=codes)
    assert [(cut.reason, cut.sample) for cut in found] == [(None, row) for row in rows]


@pytest.mark.parametrize("name", timing.FLASHES)
def test_a_light_sensor_on_a_bluetooth_headset_has_little_jitter(name, real_data):
    assert np.std(timing.sensor_latencies(name, None), axis=1).max() < 0.003
