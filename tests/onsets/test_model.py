import itertools

import numpy as np
import pytest

from stream_realign._onsets import response, response_fit, responses, screening
from stream_realign._signal import envelope
from stream_realign._simulation import ecog
from stream_realign.config import Onsets
from stream_realign.messages import Network
from tests.onsets.test_onsets import with_onsets
from tests.sessions import of, run, trials
from tools.detection import fingers
from tools.onsets import recordings as onset_recordings
from tools.onsets import shapes
from tools.onsets.timing import by_trial

GRID = response.Grid(160, 200, 100, envelope.impulse_power(envelope.design(Onsets(), 600, 1), 600))


def grid_of(responding, shape, gain, **more):
    return ecog.ecog(8, responding, 70, 1, gain=gain, rate=500, shape=shapes.SHAPES[shape], **more)


@pytest.mark.parametrize("shape", ["10 ms rise", "100 ms rise, 400 ms long"])
def test_the_shape_and_spread_are_learned_and_the_intervals_cover(shape):
    session = grid_of(3, shape, 3, window=1.2)
    messages, errors, covered = run(session), [], []
    for name, truth in session.latencies.items():
        for trial, onset in list(zip(trials(messages), truth, strict=True))[30:]:
            low, high = trial.onset_intervals[name]
            assert low < trial.onsets[name] < high
            assert trial.p_burst[name] > 0.9
            errors.append(trial.onsets[name] - onset)
            covered.append(low <= onset <= high)
    assert np.mean(np.abs(errors) < 0.025) > 0.85
    assert 0.8 < np.mean(covered) < 0.99
    for place, (name, found) in enumerate(of(Network, messages)[-1].channels.items(), 1):
        assert found.mean_onset == pytest.approx(session.latencies[name].mean(), abs=0.02)
        assert found.jitter == pytest.approx(session.latencies[name].std(), rel=0.25)
        assert (found.single_trials, found.rank) == (True, (place, place))


def test_onsets_that_do_not_vary_say_nothing_of_single_trials_and_give_no_order():
    session = grid_of(0, "50 ms rise", 0, window=0.6)
    rng, samples = np.random.default_rng(0), session.recording.samples
    starts = np.array([time for time, _ in session.recording.markers]) - session.recording.stamps[0]
    for channel in (0, 1):
        ecog.add_bursts(rng, samples[:, channel], 500, starts + 0.2, 2, shapes.SHAPES["50 ms rise"])
    found = of(Network, run(with_onsets(session, reference="none")))[-1].channels.values()
    assert [(c.single_trials, c.rank) for c in found] == [(False, (1, 2))] * 2
    assert all(c.mean_onset == pytest.approx(0.2, abs=0.02) for c in found)


def test_a_trial_without_a_burst_has_a_low_probability_and_no_onset():
    session = ecog.ecog(1, 0, 40, rate=500, window=0.6)
    starts = np.array([time for time, _ in session.recording.markers]) - session.recording.stamps[0]
    present = np.arange(40) % 4 != 3
    rng = np.random.default_rng(0)
    ecog.add_bursts(rng, session.recording.samples[:, 0], 500, starts[present] + 0.2, 4)
    found = trials(run(session))[20:]
    assert [trial.p_burst["ch1"] > 0.5 for trial in found] == list(present[20:])
    assert [bool(trial.onsets) for trial in found] == list(present[20:])


@pytest.mark.parametrize("level", [0.0, 1.0, 6e4, 0.1 + 5 * (np.abs(GRID.times - 0.5) < 0.1)])
def test_a_fit_to_featureless_trials_is_finite(level):
    fitted, shape = response_fit.fit(GRID, np.full((8, GRID.steps), level, "f"), 0.5, None)
    assert np.isfinite(np.r_[fitted.tolist(), shape]).all()


@pytest.mark.parametrize(
    ("unfollowed", "expected"), [(0, [50, 100, 150, 350]), (200, [250, 300, 350])]
)
def test_an_uncertain_response_is_refitted_often_until_its_memory_is_full(unfollowed, expected):
    rng, channel, fitted = np.random.default_rng(0), np.zeros(1, int), []
    model, slow = responses.Responses(GRID, 1), 1 + 0.5 * np.clip(GRID.times - 0.2, 0, 0.3)
    for trial in range(1, 501):
        followed = channel[: int(trial > unfollowed)]
        model.learn(rng.gamma(0.5, slow / 0.5)[:, None][:, followed], followed)
        if trial % 50 == 0 and followed.size:
            model.accept(fits := model.fitter(np.array([0.5]))(channel, np.zeros(1, bool)))
            fitted += [trial] * len(fits[1])
            assert model.known["lead_sd"][0] > 0.004
    assert fitted == expected


def test_the_screen_agrees_with_trying_every_shift():
    bins = np.random.default_rng(0).standard_normal((6, 4, 60))
    bins[:, 1] += np.linspace(0, 4, 60)
    turned = np.array([[np.roll(trial, turn, axis=0) for turn in range(4)] for trial in bins])
    every = np.array(list(itertools.product(range(4), repeat=6)))
    statistic = np.square(turned[np.arange(6), every].sum(axis=1)).sum(axis=1)
    exact, p = (statistic >= statistic[0] - 1e-9).mean(axis=0), screening.screen(bins)
    assert (p > exact / 2.5).all()
    assert (p[exact < 0.001] < 0.005).all()
    assert (exact < 0.001).sum() > 10


def test_a_real_array_keeps_its_shared_response_and_lower_contrast_is_later(real_data):
    weak, strong = (onset_recordings.utah_array(contrast) for contrast in (25, 100))
    assert np.mean([len(trial.onsets) for trial in trials(weak)]) > 0.95 * 12
    late, early = (of(Network, messages)[-1].channels for messages in (weak, strong))
    apart = [late[n].mean_onset_interval[0] > c.mean_onset_interval[1] for n, c in early.items()]
    assert sum(apart) >= 10


def test_a_weak_real_response_does_no_harm_and_its_false_alarms_are_told(real_data):
    reduction, *_, false_alarms = onset_recordings.reach(0)
    assert reduction > -0.03
    assert false_alarms > 30


def test_false_alarms_on_real_background(real_data):
    assert 1 < onset_recordings.false_alarms(2, "first half", 0) < 4


def test_two_bursts_are_timed_by_the_first():
    session = ecog.ecog(1, 1, 70, 1, gain=2, rate=500, shape=shapes.OTHERS["two bursts"], jitter=2)
    errors = by_trial(run(session), "onsets") - session.latencies["ch1"]
    assert np.mean(np.abs(errors[30:]) < 0.025) > 0.85


def test_stimulation_pulses_neither_make_channels_nor_hide_one():
    session = ecog.ecog(10, 1, 30, rate=1000, window=0.8)
    recording, (name,) = session.recording, session.latencies
    rows = np.searchsorted(recording.stamps, [time for time, _ in recording.markers])
    pulse = np.linspace(100, 700, 10) * np.abs(np.diff(recording.samples[:, 0])).mean()
    recording.samples[rows] += pulse
    recording.samples[rows + 1] -= pulse
    found = of(Network, run(session))[-1].channels
    assert list(found) == [name]
    assert found[name].mean_onset == pytest.approx(session.latencies[name].mean(), abs=0.015)


def test_interictal_spikes_change_neither_the_mean_onset_nor_the_jitter():
    session = ecog.ecog(1, 1, 40, rate=1000, window=1.2)
    samples, clean = session.recording.samples[:, 0], of(Network, run(session))[-1].channels["ch1"]
    spike = -100 * np.abs(np.diff(samples)).mean() * np.exp(-np.abs(np.arange(-60, 60)) / 8)
    for first in np.random.default_rng(0).integers(len(samples) - len(spike), size=50):
        samples[first : first + len(spike)] += spike
    found = of(Network, run(session))[-1].channels["ch1"]
    assert found.mean_onset == pytest.approx(clean.mean_onset, abs=0.015)
    assert found.jitter == pytest.approx(clean.jitter, rel=0.2)


def test_onsets_follow_real_movements_on_every_channel(real_data):
    for _, _, onsets, share, _, _ in fingers.correlations(by_finger=False):
        assert onsets > 0.55
        assert share > 0.8
    for _, _, onsets, _, crossings, _ in fingers.correlations(by_finger=True):
        assert onsets > crossings - 0.05
