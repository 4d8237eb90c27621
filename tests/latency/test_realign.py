"""From `mne.Epochs` through `realign` and back to MNE and pandas."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest

from stream_realign import UserError, realign

TIMES = np.arange(-0.3, 1, 0.01)
RNG = np.random.default_rng(2)
PEAKS = RNG.normal(0.35, 0.05, 40) + np.tile([0, 0.06], 20)
NAMES = ["Fz", "Cz", "Pz", "P3", "P4", "Oz", "EOG", "STI"]
GAINS = np.array([[0.2], [0.6], [1], [0.7], [-0.5], [0], [0], [0]])
BUMPS = np.exp(-(((TIMES - PEAKS[:, None, None]) / 0.07) ** 2))
VOLTS = 1e-5 * (GAINS * BUMPS + RNG.normal(0, 0.15, (40, 8, len(TIMES))))
WHERE = {"window": (0.1, 0.65), "max_shift": 0.2}


@pytest.fixture(scope="module")
def epochs():
    info = mne.create_info(NAMES, 100, ["eeg"] * 6 + ["eog", "stim"])
    info["bads"] = ["Oz"]
    events = np.column_stack([200 * np.arange(1, 41), np.zeros(40, int), np.tile([1, 2], 20)])
    metadata = pd.DataFrame({"rt": PEAKS + 0.1, "latency": 0})
    codes = {"left/easy": 1, "left/hard": 2}
    made = mne.EpochsArray(VOLTS, info, events, -0.3, codes, metadata=metadata, verbose="error")
    return made.drop([3], verbose="error")


@pytest.fixture(scope="module")
def result(epochs):
    return realign(epochs, **WHERE)


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_only_good_brain_channels_are_used_unless_others_are_picked(epochs, result):
    assert result.ch_names == NAMES[:5]
    assert realign(epochs, picks=["Pz", "Oz"], test=False, **WHERE).ch_names == ["Pz", "Oz"]
    assert epochs.ch_names == NAMES


def test_realigned_epochs_peak_at_the_anchor_and_keep_events_and_metadata(epochs, result):
    moved = result.to_epochs()
    high = moved.get_data("Pz")[:, 0] > 7e-6
    centres = high @ TIMES / high.sum(axis=1)
    np.testing.assert_allclose(centres, result.anchors[0], atol=0.03)
    np.testing.assert_array_equal(moved.events, epochs.events)
    pd.testing.assert_frame_equal(moved.metadata, epochs.metadata)


def test_the_evoked_is_the_mean_of_the_epochs_and_can_be_mapped(epochs, result):
    evoked, plain = result.to_evoked(), result.to_evoked("average")
    np.testing.assert_allclose(evoked.data, result.to_epochs().average().data, atol=3e-7)
    np.testing.assert_allclose(plain.data, epochs.average(NAMES[:5]).data, atol=1e-10)
    assert (plain.nave, evoked.nave) == (39, pytest.approx(39, abs=1))
    assert evoked.get_peak()[:2] == ("Pz", pytest.approx(result.anchors[0], abs=0.02))
    assert evoked.plot_topomap(result.anchors, show=False).axes[0].images


def test_the_table_is_joined_to_the_metadata(epochs, result):
    table = result.to_data_frame()
    assert list(table.index) == list(epochs.selection)
    assert list(table["condition"][:2]) == ["left/easy", "left/hard"]
    assert table["latency"].corr(table["rt"]) > 0.95
    assert not table["latency_metadata"].any()


@pytest.mark.parametrize("pair", [("easy", "hard"), (1, 2)])
def test_a_contrast_between_events_gives_their_difference(epochs, pair):
    (contrast,) = realign(epochs, contrasts=[pair], test=False, **WHERE).contrasts
    truth = epochs["hard"].metadata["rt"].mean() - epochs["easy"].metadata["rt"].mean()
    assert (contrast.difference, contrast.trials) == (pytest.approx(truth, abs=0.005), (20, 19))


def test_the_plot_opens_on_the_largest_channel(result):
    assert result.plot().axes[0].get_title() == "Pz"
    assert result.plot("Cz").axes[0].get_title() == "Cz"


@pytest.mark.parametrize(
    ("change", "keywords", "cause"),
    [
        (lambda e: e.average(), {}, "no single trials"),
        (lambda e: mne.io.RawArray(VOLTS[0], e.info, verbose="error"), {}, "not cut into trials"),
        (lambda e: [e, e], {}, "concatenate_epochs"),
        (
            lambda e: (
                e.copy().pick("EOG").set_channel_types({"EOG": "stim"}, on_unit_change="ignore")
            ),
            {},
            "no good brain channel",
        ),
        (None, {"sfreq": 250}, "these Epochs have 100"),
        (None, {"memory": 50}, "has no effect"),
        (None, {"feature": "envelope"}, "the envelope itself"),
        (None, {"components": {"p3": WHERE}}, "inside each component"),
        (None, {"picks": "meg"}, "The types are"),
        (None, {"contrasts": [("easy", "hrad")]}, "which no trial has"),
        (None, {"contrasts": [("left", "hard")]}, "one condition only"),
        (None, {"contrasts": ["easy"]}, "pairs of conditions"),
        (None, {"conditions": "level"}, "no column 'level'"),
    ],
)
def test_mistakes_are_named(epochs, change, keywords, cause):
    with pytest.raises(UserError, match=cause):
        realign(change(epochs) if change else epochs, **WHERE | keywords)


def test_the_manual_maps_the_response_and_plots_latency_against_reaction_time(
    real_data, monkeypatch
):
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    cutting, lines = re.findall(r"```python\n(.*?)```", manual, re.S)[:2]
    assert len([line for line in lines.splitlines() if line]) <= 5
    monkeypatch.chdir(real_data / "eeglab-tutorial")
    names = {}
    with mne.use_log_level("error"):
        exec(cutting + lines, names)
    scalp, scatter = (plt.figure(number).axes[0] for number in plt.get_fignums())
    assert scalp.images
    assert (scatter.get_xlabel(), scatter.get_ylabel()) == ("rt", "latency")
    table = names["result"].to_data_frame()
    assert table["latency"].corr(table["rt"], method="spearman") > 0.25
