"""A link whose delay wanders: the counter, the line under all stamps, and what is then claimed."""

import numpy as np
import pytest

from stream_realign._acquisition.clock.counter import SampleCounter
from stream_realign._acquisition.clock.doubts import Doubts
from stream_realign._acquisition.clock.floor import Placing
from stream_realign._adapters.files.epoch_log import EpochLog
from stream_realign._core.intake import Intake
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._core.settings import parse_config
from stream_realign._latency.timing import allowing_for_stamps, error_of_difference
from stream_realign._recording import Recording
from stream_realign.messages import Quality
from tests.sessions import running_and_final
from tools.acquisition.links import LINKS
from tools.acquisition.timing import _CONFIG, _errors, equal_conditions

CONGESTED = LINKS["congested throughout"]


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize(("step", "wraps"), [(1, 2**30), (1, 256), (2, 256)])
def test_a_counter_tells_how_many_samples_were_lost(step, wraps, size):
    numbers = np.delete(np.arange(900), np.r_[100:103, 500:520])
    samples = np.c_[np.sin(numbers), step * numbers % wraps]
    counter = SampleCounter()
    found = [loss for i in range(0, 900, size) for loss in counter.losses(samples[i : i + size])]
    assert (counter.column, found) == (1, [(100, 3), (497, 20)])


def test_with_a_counter_samples_lost_during_congestion_move_no_marker():
    blind, counted = (_errors(LINKS["25 s of congestion"], 0.2, 1, c)[0] for c in (False, True))
    assert np.nanmax(np.abs(counted)) < 5 < 30 < np.nanmax(np.abs(blind))
    assert np.isnan(counted).sum() < 8


def test_all_stamps_place_markers_better_and_the_error_is_owned_up_to():
    live, final, claimed = np.transpose([_errors(CONGESTED, 0, s) for s in range(6)], (1, 0, 2))
    assert final.std(axis=1).mean() < 0.6 * live.std(axis=1).mean()
    assert 0.6 < claimed.mean() / live.std(axis=1).mean() < 2


def test_wandering_stamps_do_not_pass_for_jitter():
    rng, times, events = np.random.default_rng(0), np.arange(8000) / 100, 3 + np.arange(70.0)
    response = sum(np.exp(-0.5 * ((times - event - 0.35) / 0.03) ** 2) for event in events)
    samples = rng.normal(0, 1, (8000, 2)) + 15 * response[:, None]
    recording = Recording(
        samples, CONGESTED(times, rng), 100, ["Cz", "Pz"], [(e, "a") for e in events]
    )
    align = {"components": {"p3": {"window": [0.1, 0.5], "max_shift": 0.15}}}
    engine = Pipeline({"conditions": {"a": ["a"]}, "align": align}, recording.channels, 100)
    messages = [message for _, some in play(engine, recording) for message in some]
    for last in running_and_final(Quality, messages):
        assert (last.response, last.verdict) == ("present", "no_gain")
        assert last.jitter_interval["p3"][0] == 0
    assert last.jitter["p3"] < 0.01
    status = engine.status_fields()
    assert status["timing_sd"] > 0.005
    assert any("stamps wander" in warning for warning in status["warnings"])


def test_a_jitter_far_beyond_the_stamps_error_stands():
    fields = {"verdict": "aligned", "peak": {"p": 0.3}, "peak_interval": {"p": (0.3, 0.3)}}
    fields |= {"jitter": {"p": 0.05}, "jitter_interval": {"p": (0.04, 0.06)}}
    kept = allowing_for_stamps(fields, 0.01)
    assert (kept["verdict"], kept["jitter"]["p"]) == ("aligned", pytest.approx(0.049, abs=1e-4))
    assert kept["peak_interval"]["p"] == pytest.approx((0.2836, 0.3164), abs=1e-4)
    assert allowing_for_stamps(fields, 0.03)["verdict"] == "no_gain"


def test_the_placings_outlast_a_crash(tmp_path):
    log = EpochLog(tmp_path / "epochs.bin")
    log.place({1: Placing(0.02, 0.01), 2: Placing(0.03, 0.01)})
    log.place({2: Placing(-0.01, 0.005)})
    log.flush()
    again = EpochLog(tmp_path / "epochs.bin")
    assert (again.placings(), again.all()) == (
        {1: (0.02, 0.01, False), 2: (-0.01, 0.005, False)},
        [],
    )


def placed(stamps, counter, times):
    """Return the trials that are kept, and their placings. Markers come after their samples."""
    intake, cuts = Intake(parse_config(_CONFIG), ["Cz", "counter"], 250), []
    for rows in np.array_split(np.arange(len(stamps)), 40):
        cuts += intake.push_samples(np.c_[0 * rows, counter[rows]], stamps[rows])
        while len(times) and times[0] < stamps[rows[-1]] - 2:
            cuts, times = [*cuts, *intake.push_marker("1", times[0])], times[1:]
    cuts += intake.end("the end")
    return [cut for cut in cuts if not cut.reason], intake.floor.placings()


def test_a_trial_from_before_a_gap_is_not_judged_by_the_stamps_after_it():
    truth = np.arange(30_000) / 250 + 20 * (np.arange(30_000) >= 15_000)
    stamps = np.concatenate(
        [CONGESTED(half, np.random.default_rng(1)) for half in np.split(truth, 2)]
    )
    _, placings = placed(stamps, 0 * truth, np.arange(3, 135, 0.5))
    assert 0.01 < max(abs(placing.late) for placing in placings.values()) < 0.3


@pytest.mark.parametrize("kind", ["numbers the rows", "comes round"])
def test_a_counter_that_misses_a_loss_does_no_harm(kind):
    lost = (
        np.r_[3000:3375, 4100:4103]
        if kind == "comes round"
        else np.r_[:15_000][np.r_[:15_000] % 1000 > 974]
    )
    numbers = np.delete(np.arange(15_000), lost)
    counter = numbers % 256 if kind == "comes round" else np.arange(len(numbers))
    blind, counted = (
        placed(numbers / 250, c, np.arange(3, 55, 0.7))[0] for c in (0 * counter, counter)
    )
    assert len(counted) >= len(blind) - 1
    assert max(abs(numbers[round(cut.sample)] / 250 - cut.time) for cut in counted) < 0.003


def test_a_counter_that_repeats_now_and_then_is_still_a_counter():
    counts = np.cumsum(np.arange(20_000) % 200 != 199) + 5 * (np.arange(20_000) >= 19_000)
    assert SampleCounter().losses(counts[:, None].astype(float)) == [(19_000, 5)]


def test_equal_conditions_in_blocks_do_not_differ_by_a_congested_link():
    live, _, _, *p_values = equal_conditions("congested throughout", True, 1)
    assert min(p_values) > 0.05
    assert live > 0.85


def test_the_stamps_error_cancels_between_conditions_that_alternate():
    places = np.arange(96)
    in_blocks = error_of_difference(places < 48, places >= 48, 0.01)
    assert in_blocks > 0.0173  # what a wrong rate with that SD puts between two halves
    assert error_of_difference(places % 2 == 0, places % 2 == 1, 0.01) < in_blocks / 20


@pytest.mark.parametrize("seed", [0, 1, 8])
def test_trials_that_a_loss_during_congestion_has_misplaced_are_doubtful(seed):
    rng, times = np.random.default_rng(seed), np.arange(126 * 250) / 250
    ends = times[9::10]
    queue = (abs(ends - 60) < 20) * (0.15 + 0.1 * np.sin(ends) + rng.exponential(0.03, len(ends)))
    stamps = np.maximum.accumulate(np.repeat(ends + queue + rng.exponential(0.002, len(ends)), 10))
    kept = (times < 46) | (times >= 46.12)
    cuts, placings = placed(stamps[kept], 0 * times[kept], 3 + 1.1 * np.arange(108))
    sure = [cut for cut in cuts if not placings.get(cut.trial, Placing(0, 0)).doubtful]
    errors = [abs(times[kept][round(cut.sample)] - cut.time) for cut in sure]
    assert len(sure) > 60
    assert np.quantile(errors, 0.9) < 0.01


def test_a_long_dropout_is_no_error_of_the_markers_after_it():
    doubts = Doubts(250)
    doubts.note_gap(1000, 1001, 20.0)
    doubts.note_move(3000, -0.03)
    (stretch,) = doubts.stretches
    assert (stretch.stop, stretch.error_at(2000)) == (3000, pytest.approx(0.01))
