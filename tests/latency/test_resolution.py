"""Sharp peaks, very clear trials, and responses that begin before the marker."""

import mne
import numpy as np
import pytest
from scipy import signal

from stream_realign import UserError, realign
from stream_realign._core.pipeline import Pipeline
from stream_realign._simulation.evoked import bump
from stream_realign.messages import Quality
from tests.raws import streamed, table
from tests.sessions import running_and_final

LONG = {"window": [0.01, 0.5], "max_shift": 0.005}


def stimulated(sd):
    """Return 20 responses to a pulse at 2 kHz: a peak of 190 uV at 18 ms, and then a slow one."""
    times = np.arange(45_000) / 2000
    onsets = 1 + np.arange(20.0)
    samples = signal.lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=len(times)))
    for onset in onsets:
        samples += 190 * bump(times, onset + 0.018 + 2 * sd, sd) - 130 * bump(
            times, onset + 0.2, 0.03
        )
    raw = mne.io.RawArray(1e-6 * samples[None], mne.create_info(1, 2000, "ecog"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 0, "go"))


def test_the_rate_follows_a_sharp_peak_in_a_file_and_in_epochs(analyzed, commands):
    raw = stimulated(0.003)
    out = analyzed(raw, components={"c": LONG})
    again = out.parent / "again"
    given = out.parent / "a_raw.fif", "--config", out.parent / "a.yaml"
    commands.run("analyze", *given, "--model", out / "model.npz", "--out", again)
    (row,) = table(again / "summary.tsv")
    assert row["peak"] == table(out / "summary.tsv")[0]["peak"]
    assert float(row["plain_amplitude"]) == pytest.approx(190, abs=20)
    assert float(row["peak"]) == pytest.approx(0.024, abs=0.001)
    result = realign(mne.Epochs(raw, tmin=-0.3, tmax=0.6, verbose="error"), **LONG)
    assert result.plain_amplitude["response"] == pytest.approx(190e-6, abs=20e-6)


@pytest.mark.parametrize(("sd", "too_sharp"), [(0.003, True), (0.015, False)])
def test_a_stream_says_when_its_rate_is_too_low(sd, too_sharp):
    raw = stimulated(sd)
    engine = Pipeline(
        {"conditions": {"a": ["go"]}, "align": {"components": {"c": LONG}}}, ["G1"], 2000
    )
    for onset in raw.annotations.onset:
        engine.push_marker("go", onset)
    engine.push_samples(1e6 * raw.get_data().T, raw.times)
    assert ("`align.rate`" in " ".join(engine.status_fields()["warnings"])) == too_sharp


@pytest.mark.parametrize("size", [100, 1000])
def test_the_intervals_of_very_clear_trials_cover(size):
    rng = np.random.default_rng(1)
    times = np.arange(-100, 250) / 250
    truth = rng.normal(0.35, 0.03, 100)
    epochs = 4 * rng.normal(size=(100, 4, len(times))) + size * bump(
        times, truth[:, None, None], 0.04
    )
    result = realign(epochs, (0.15, 0.55), 0.15, sfreq=250, tmin=-0.4, test=False)
    low, high = result.intervals[:, 0].T
    assert np.mean((low < truth) & (truth < high)) > 0.8
    assert np.std(result.latencies[:, 0] - truth) < 0.0005


def readiness():
    """Return a potential that falls to -15 uV from 1.5 s before each marker."""
    times = np.arange(50_000) / 100
    onsets = 5 + 6 * np.arange(80.0)
    samples = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(2, len(times))))
    for onset in onsets:
        samples -= 15 * np.interp(times - onset, [-1.5, -0.05, 0.3], [0, 1, 0])
    raw = mne.io.RawArray(
        1e-6 * samples, mne.create_info(["Cz", "Fz"], 100, "eeg"), verbose="error"
    )
    return raw.set_annotations(mne.Annotations(onsets, 0, "go"))


LATE = {"window": [-0.5, 0.3], "max_shift": 0.1, "polarity": "negative"}


def test_amplitudes_and_exports_count_from_the_baseline(analyzed):
    raw = readiness()
    out = analyzed(raw, components={"rp": LATE}, baseline=[-2.0, -1.6])
    assert float(table(out / "summary.tsv")[0]["amplitude"]) == pytest.approx(-14.5, abs=1)
    average = mne.read_evokeds(out / "templates-ave.fif", "a/average", verbose="error")
    assert average.baseline == pytest.approx((-2.0, -1.6), abs=0.01)
    assert average.data.min() == pytest.approx(-15e-6, abs=1e-6)
    for last in running_and_final(Quality, streamed(raw, LATE, baseline=[-2.0, -1.6])):
        assert last.amplitude["response"] == pytest.approx(-14.5, abs=1)
        assert "baseline" not in " ".join(last.warnings)


def test_a_baseline_inside_the_response_is_named():
    epochs = mne.Epochs(readiness(), tmin=-2.1, tmax=0.6, baseline=None, verbose="error")
    assert "`align.baseline`" in " ".join(realign(epochs, **LATE).warnings)
    result = realign(epochs, **LATE, baseline=(-2.0, -1.6))
    assert (result.amplitude["response"], result.warnings) == (
        pytest.approx(-14.5e-6, abs=1e-6),
        [],
    )
    with pytest.raises(UserError, match="baseline begins before the epochs"):
        realign(epochs, **LATE, baseline=(-3.0, -2.5))
    with pytest.raises(UserError, match="covers the middle"):
        realign(epochs, **LATE, baseline=(-0.2, 0))
    with pytest.raises(UserError, match="baseline must lie between"):
        realign(epochs, **LATE, baseline=(-30, 0))
