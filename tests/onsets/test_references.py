from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from stream_realign import Engine, UserError
from stream_realign._core.migrations import load_model
from stream_realign._onsets import shared_response
from stream_realign._signal import references
from stream_realign._simulation import ecog
from stream_realign.messages import Network, Onset
from tests.onsets.test_onsets import with_onsets
from tests.sessions import build, changed, feed, of, run, trials
from tools.harness import part


def with_bursts(channels, responding, count=25, gain=4):
    """Return a session in which some channels have one and the same response, at 0.2 s."""
    session = ecog.ecog(channels, 0, count, rate=500, window=0.6)
    recording = session.recording
    starts = np.array([time for time, _ in recording.markers]) - recording.stamps[0] + 0.2
    series = recording.samples[:, 0].copy()
    ecog.add_bursts(np.random.default_rng(0), series, 500, starts, gain)
    recording.samples[:, responding] += (series - recording.samples[:, 0])[:, None]
    return session


SHARED = with_bursts(10, list(range(8)))


def test_auto_keeps_a_response_that_most_channels_share():
    messages = run(SHARED)
    assert of(Network, messages)[-1].reference == "none"
    assert sorted(of(Network, messages)[-1].channels) == [f"ch{c}" for c in range(1, 9)]
    assert np.mean([len(trial.onsets) for trial in trials(messages)[4:]]) > 7.8
    assert sum(onset.time > SHARED.recording.markers[10][0] for onset in of(Onset, messages)) > 110
    assert trials(run(SHARED, 777)) == trials(messages)


def test_auto_keeps_the_average_for_responses_of_their_own_and_a_shared_artefact():
    session = ecog.ecog(8, 8, 25, gain=4, rate=500, window=0.6)
    start = round((session.recording.markers[0][0] - session.recording.stamps[0] + 0.1) * 500)
    session.recording.samples[start : start + 200] += np.random.default_rng(0).normal(
        0, 99, (200, 1)
    )
    assert {network.reference for network in of(Network, run(session))} == {"average"}


def test_a_saved_model_goes_on_with_its_reference():
    first, second, split = build(SHARED), build(SHARED), SHARED.recording.markers[15][0] - 0.65
    feed(first, part(SHARED.recording, 0, split))
    second.restore(first.state(), same_session=False)
    messages = feed(second, part(SHARED.recording, split, np.inf))
    assert {network.reference for network in of(Network, messages)} == {"none"}
    assert len(trials(messages)[0].onsets) == 8


def test_a_model_of_the_first_release_keeps_the_average():
    state = load_model(Path(__file__).parents[1] / "released" / "0.1.0" / "folders" / "onsets")
    (sums,) = (array for name, array in state.items() if name.startswith("onsets/reference/sums"))
    trial = shared_response.evidence([np.ones(9), np.full(9, 50.0)], [np.ones(9)] * 2, 0.1)
    assert shared_response.is_shared(1000 * trial)
    assert not shared_response.is_shared(sums + 1000 * trial)


def test_a_median_does_not_spread_a_strong_response():
    session = with_bursts(9, [4], gain=20)
    found = {
        name: list(of(Network, run(with_onsets(session, reference=name)))[-1].channels)
        for name in ("median", "average")
    }
    assert found["median"] == ["ch5"]
    assert len(found["average"]) == 9


def test_bipolar_pairs_neighbours_on_a_shaft():
    session = with_bursts(6, [0, 1, 3, 4, 5], gain=5)
    names = ["A1", "A2", "A3", "B2", "B1", "B10"]
    session = replace(session, recording=replace(session.recording, channels=names))
    engine = build(with_onsets(session, reference="bipolar", phase_band=[8, 12]))
    messages = feed(engine, session.recording)
    assert list(of(Network, messages)[-1].channels) == ["A2-A3"]
    assert list(trials(messages)[-1].phases) == ["A2-A3"]
    assert {onset.channel for onset in of(Onset, messages)} <= {"A1-A2", "A2-A3", "B1-B2"}
    assert not engine.analyses.dead


def test_contacts_are_known_by_their_last_number():
    names = ["EEG A'1-Ref", "EEG A'2-Ref", "EEG A2-Ref", "L2H09", "L2H10", "Cz", "7", "8"]
    assert references.neighbours(names).tolist() == [1, -1, -1, 4, -1, -1, 7, -1]


@pytest.mark.parametrize(("name", "cause"), [("bipolar", "no two channels"), ("median", "needs 3")])
def test_a_reference_that_the_channels_cannot_give(name, cause):
    with pytest.raises(UserError, match=cause):
        Engine(with_onsets(SHARED, reference=name).config, ["Cz", "Pz"], 500)


@pytest.mark.parametrize("markers", [True, False])
def test_the_live_threshold_keeps_to_its_false_alarms(markers):
    session = with_onsets(ecog.ecog(6, 0, 80, rate=500, window=0.6), false_alarms=10)
    messages = run(session if markers else changed(session, markers=[]))
    late = [
        onset for onset in of(Onset, messages) if onset.time > session.recording.stamps[-30_000]
    ]
    assert 6 < len(late) / 6 < 14
    assert not markers or 6 < of(Network, messages)[-1].false_alarms < 14


def test_a_channel_that_turns_noisy_does_not_flood_the_loop():
    session = with_onsets(ecog.ecog(1, 0, 40, rate=500, window=0.6), false_alarms=2)
    session.recording.samples[15_000:] *= 3
    session = changed(session, markers=session.recording.markers[:18])
    assert sum(o.time > session.recording.stamps[15_000] for o in of(Onset, run(session))) < 8
