"""Units, pauses, copies and epochs, as other programs write them."""

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from stream_realign._adapters.files.bids import bids_recordings
from stream_realign._adapters.files.events import read_events
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._adapters.stream_header import described_channels
from stream_realign._labels import marker_label
from stream_realign._views.text import size
from tests.adapters.test_recordings import config

WAVE = 20 * np.sin(np.arange(1000.0))


def joins(recording):
    return [round(low, 2) for low, _, why in recording.bad_spans if "break" in why]


@pytest.mark.parametrize(
    ("own", "table", "unit"),
    [("", "µV", "uV"), ("", "n/a", ""), ("nV", "n/a", "nV"), ("uV", "V", "uV")],
)
def test_an_edf_channel_is_not_taken_for_volts(tmp_path, own, table, unit):
    path = tmp_path / "sub-1_task-a_eeg.edf"
    edfio.Edf([edfio.EdfSignal(WAVE, 100, label="Cz", physical_dimension=own)]).write(path)
    text = f"name\ttype\tunits\nCz\tEEG\t{table}\n"
    (tmp_path / "sub-1_task-a_channels.tsv").write_bytes(text.encode("cp1252"))
    recording = read_recording(path)
    assert (recording.described[0].unit or recording.unit) == unit
    np.testing.assert_allclose(recording.samples[:, 0], WAVE, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "power", "value", "shown"),
    [("eeg", 0, 4.3e-5, "43 µV"), ("eeg", -6, 43, "43 µV"), ("mag", 0, 4.3e-14, "43 fT")],
)
def test_a_unit_may_be_a_power_of_ten(kind, power, value, shown):
    channel = f"<channel><label>a</label><type>{kind}</type><unit>{power}</unit></channel>"
    (described,), unit = described_channels(
        f"<info><desc><channels>{channel}</channels></desc></info>", 1
    )
    assert described.unit == unit
    assert size(value, unit).replace(".0", "") == shown


def test_eeglabs_numeric_boundary_is_a_join(tmp_path):
    events = np.array([(11.0, 201.0), (-99.0, 500.5)], [("type", "O"), ("latency", "O")])
    sizes = {"nbchan": 1.0, "pnts": 1000.0, "trials": 1.0, "srate": 100.0, "xmin": 0.0}
    channels = np.array([("Cz",)], [("labels", "O")])
    savemat(tmp_path / "a.set", sizes | {"data": WAVE[None], "chanlocs": channels, "event": events})
    recording = read_recording(tmp_path / "a.set", config())
    assert (recording.markers, joins(recording)) == ([(2.0, "11")], [5.0])


@pytest.mark.parametrize(("mask", "found"), [(None, [5.0]), (0x1FFFF, [])])
def test_biosemis_new_epoch_bit_is_a_join(tmp_path, mask, found):
    status = np.zeros(1000)
    status[np.r_[:50, 500:550]] = 1 << 16
    whole = -(2**23), 2**23 - 1
    signals = [
        edfio.BdfSignal(WAVE, 100, label="Cz", physical_dimension="uV"),
        edfio.BdfSignal(status, 100, label="Status", physical_range=whole, digital_range=whole),
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    recording = read_recording(tmp_path / "a.bdf", config(markers={"mask": mask}))
    assert joins(recording) == pytest.approx(found, abs=0.011)


def test_a_join_inside_an_epoch_is_a_gap(tmp_path):
    raw = mne.io.RawArray(1e-6 * WAVE[None], mne.create_info(1, 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([4.3], 0, "boundary"))
    events = [(100, 0, 1), (400, 0, 1), (700, 0, 1)]
    epochs = mne.Epochs(raw, np.array(events), tmin=-0.2, tmax=0.8, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    recording = read_recording(tmp_path / "a-epo.fif", config())
    assert joins(recording) == [round(recording.markers[1][0] + 0.3, 2)]


@pytest.mark.parametrize(
    ("pairs", "tables", "runs"),
    [
        (("desc-clean", "desc-filtered"), ("", ""), 1),
        (("rec-a", "space-b"), ("1", "2"), 1),
        (("ref-average", "ref-mastoid"), ("1", "1"), 1),
        (("block-1", "block-2"), ("1", "1"), 2),
        (("hand-left", "hand-right"), ("1", "2"), 2),
        (("run-1", "run-2"), ("1", "1"), 2),
    ],
)
def test_copies_of_a_bids_run_count_once(tmp_path, pairs, tables, runs):
    for pair, table in zip(pairs, tables, strict=True):
        (tmp_path / f"sub-1_task-a_{pair}_eeg.edf").touch()
        if table:
            (tmp_path / f"sub-1_task-a_{pair}_events.tsv").write_text(table)
    assert len(bids_recordings(tmp_path)["sub-1_task-a"]) == runs


@pytest.mark.parametrize(
    ("order", "names"),
    [((1, 2, 0), False), ((0, 1, 2), False), ((2, 1, 0), False), ((1, 0, 2), True)],
)
def test_matlab_epochs_in_any_usual_order(tmp_path, order, names):
    epochs = np.random.default_rng(0).normal(size=(6, 2, 50)).astype("f")
    variables = {"x": epochs.transpose(order), "times": 10 * np.arange(-10, 40), "y": [1, 2] * 3}
    channels = {"channels": np.array(["Cz", "Pz"], object)} if names else {}
    savemat(tmp_path / "a.mat", variables | channels)
    recording = read_recording(tmp_path / "a.mat", config())
    np.testing.assert_array_equal(recording.samples, epochs.mT.reshape(-1, 2))
    assert (recording.rate, *recording.epoch) == pytest.approx((100, -0.1, 0.39))
    assert [label for _, label in recording.markers] == ["1", "2"] * 3


def test_a_matlab_matrix_along_a_time_axis_through_zero_has_trials(tmp_path):
    savemat(tmp_path / "a.mat", {"x": np.ones((50, 7)), "t": np.arange(-10, 40) / 100})
    recording = read_recording(tmp_path / "a.mat", config())
    assert (len(recording.channels), len(recording.markers)) == (1, 7)


@pytest.mark.parametrize("shape", [(2, 5000), (2, 5000, 3)])
def test_a_matlab_signal_beside_a_larger_array(tmp_path, shape):
    variables = {"eeg": WAVE, "fs": 100, "events": [101, 301], "tones": np.ones(shape)}
    savemat(tmp_path / "a.mat", variables | {"t": np.arange(1000) / 100})
    recording = read_recording(tmp_path / "a.mat", config())
    assert (recording.samples.shape, recording.markers) == ((1000, 1), [(1.0, "1"), (3.0, "1")])


@pytest.mark.parametrize("label", ["5 µV", "Größe", "é", "5°", "±", "€"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_text_stays_as_it_was_typed(tmp_path, label, encoding):
    rows = "".join(f"{onset},5;{label}\r\n" for onset in range(200))
    (tmp_path / "a.csv").write_bytes(f"onset;trial_type\r\n{rows}".encode(encoding))
    assert read_events(tmp_path / "a.csv", None)[0][-1] == (199.5, 0, label)
    assert marker_label(label.encode("cp1252" if encoding == "cp1252" else "utf-8")) == label


@pytest.mark.parametrize("events", [{"trig": np.arange(1000) % 200 == 100}, {"events": [101, 301]}])
@pytest.mark.parametrize(
    "more",
    [
        {"times": np.arange(-10, 40) / 100, "erp": np.ones((3, 50))},
        {"t": np.arange(-100, 900) / 100},
        {"trials": np.ones((24, 3))},
        {"signal": WAVE},
    ],
)
def test_other_variables_leave_a_continuous_matlab_signal_as_it_is(tmp_path, events, more):
    savemat(tmp_path / "a.mat", {"y": np.outer(WAVE, [1, 2, 3]), "fs": 100} | events | more)
    recording = read_recording(tmp_path / "a.mat", config())
    np.testing.assert_allclose(recording.samples[:, 2], 3 * WAVE, atol=1e-4)
    assert recording.markers[:2] == [(1.0, "1"), (3.0, "1")]


@pytest.mark.parametrize("shape", [(6, 50), (6, 50, 2), (2, 6, 50)])
def test_the_labels_tell_the_trials_and_the_rate_tells_the_axis(tmp_path, shape):
    variables = {"data": np.ones(shape), "t": np.arange(-10, 40), "fs": 100}
    savemat(tmp_path / "a.mat", variables | {"labels": np.array(["a", "b"] * 3, object)})
    recording = read_recording(tmp_path / "a.mat", config())
    assert [label for _, label in recording.markers] == ["a", "b"] * 3
    assert recording.epoch == pytest.approx((-0.1, 0.39))


def test_an_events_table_may_count_milliseconds(tmp_path):
    edfio.Edf([edfio.EdfSignal(WAVE, 100, label="Cz")]).write(tmp_path / "a.edf")
    (tmp_path / "e.csv").write_text("onset;trial_type\n1500;go\n4250;go\n")
    markers = {"file": str(tmp_path / "e.csv"), "time_unit": "ms"}
    recording = read_recording(tmp_path / "a.edf", config(markers=markers))
    assert recording.markers == [(1.5, "go"), (4.25, "go")]
    assert "gives no unit" in recording.notes[0]
