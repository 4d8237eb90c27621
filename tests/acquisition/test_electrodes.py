"""Electrodes that come late, have other names, or have no partner."""

import numpy as np
import pytest

from stream_realign._channels import common_channels, places_by_name
from stream_realign._core.intake import Intake
from stream_realign._core.settings import parse_config
from stream_realign._simulation import evoked
from stream_realign.messages import Quality
from tests.raws import P3
from tests.sessions import build, changed, feed, rejected, running_and_final

TIMES = np.arange(80 * 150) / 100
EVENTS = 2 + 1.4 * np.arange(80)


def plugged_in(trial, pattern, another=0):
    """Pz is flat until that trial, and C3 until another."""
    rng = np.random.default_rng(0)
    wave = sum(evoked.bump(TIMES, event + rng.normal(0.4, 0.04), 0.05) for event in EVENTS)
    samples = rng.normal(0, 4, (len(TIMES), 4)) + np.outer(wave, pattern)
    samples[: round(100 * EVENTS[trial]) - 40, 3] = 0
    samples[: round(100 * EVENTS[another]) - 40, 0] *= not another
    session = changed(
        evoked.eeg(4, 2, rate=100),
        {"align": {"components": {"p3": P3}}},
        samples=samples,
        stamps=TIMES,
        channels=["C3", "C4", "Oz", "Pz"],
        markers=[(time, "stimulus") for time in EVENTS],
    )
    engine = build(session)
    messages = feed(engine, session.recording)
    assert not rejected(messages)
    return engine, *running_and_final(Quality, messages)


@pytest.mark.parametrize(("trial", "another"), [(14, 70), (55, 0)])
def test_an_electrode_that_alone_has_the_response_is_used_once_it_is_good(trial, another):
    for quality in plugged_in(trial, [0, 0, 0, 15], another)[1:]:
        assert quality.trials > 75 - trial
        assert (quality.response, quality.peak_channel["p3"]) == ("present", "Pz")
        assert quality.peak["p3"] == pytest.approx(0.4, abs=0.02)
        assert quality.amplitude["p3"] == pytest.approx(15, rel=0.1)


@pytest.mark.parametrize("trial", [30, 68])
def test_a_late_electrode_costs_a_working_calibration_nothing(trial):
    engine, running, final = plugged_in(trial, [8, 8, 8, 15])
    assert running.trials == final.trials == 80
    assert running.verdict == final.verdict == "aligned"
    assert final.jitter["p3"] == pytest.approx(0.04, abs=0.008)
    assert "'Pz' had no signal" in str(engine.status_fields()["warnings"])


def test_the_old_names_of_temporal_electrodes_are_the_same_electrodes():
    old, new = ["T3", "T4", "T5", "T6", "Cz"], ["Cz", "P8", "P7", "T8", "t7"]
    assert places_by_name(old, new).tolist() == places_by_name(new, old).tolist() == [4, 3, 2, 1, 0]
    assert common_channels([old, new, new], fewest=3)[0] == old
    strip = [f"T{number}" for number in (1, 2, 4, 5, 6, 7, 8)]
    assert places_by_name(["T3"], strip).tolist() == [-1]


def test_bipolar_contacts_are_paired_or_named():
    names = ["POL C2", "EEG C3-Ref", "POL C4", "C7"]
    config = parse_config({"conditions": {"a": ["go"]}, "onsets": {"reference": "bipolar"}})
    intake = Intake(config, names, 1000)
    assert intake.onset_detector.neighbours.tolist() == [1, 2, -1, -1]
    assert "no partner for 'C7'," in " ".join(filter(None, intake.warnings()))
