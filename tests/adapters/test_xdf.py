import gzip
from dataclasses import replace

import numpy as np
import pytest

from stream_realign import UserError
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._adapters.files.xdf import load_xdf
from stream_realign._adapters.files.xdf_chunks import BOUNDARY, BOUNDARY_MARK, chunk
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._adapters.streams import measured_rate
from stream_realign._channels import Channel
from tests.adapters.test_recordings import config
from tests.xdf_files import SAMPLES, STAMPS, START, TIMES, amplifier, markers, stream, write

GO = [(time, "go") for time in TIMES]


@pytest.fixture
def read(tmp_path):
    return lambda *streams, **sections: read_recording(
        write(tmp_path / "a.xdf", *streams), config(**sections)
    )


def test_the_header_gives_types_bad_marks_and_positions(read, tmp_path):
    desc = (
        "<channel><label>Cz</label><location><X>0</X><Y>10</Y><Z>95</Z></location></channel>"
        "<channel><label>Schläfe & Ohr</label><status>bad</status></channel>"
        "<channel><label>E3</label><type>EOG</type></channel>"
    )
    recording = read(amplifier(desc=desc))
    assert recording.described == [
        Channel("Cz", "EEG", position=(0, 0.01, 0.095)),
        Channel("Schläfe & Ohr", "EEG", bad=True),
        Channel("E3", "EOG"),
    ]
    write_xdf(tmp_path / "b.xdf", replace(recording, markers=GO))
    assert read_recording(tmp_path / "b.xdf").described == recording.described
    assert read(amplifier(desc="<channel><label>a</channel>")).channels == ["ch1", "ch2", "ch3"]


@pytest.mark.parametrize(
    ("start", "unit", "added"),
    [(START, "s", 2), (START, "ms", 2), (1.76e9, "s", 0), (1.76e9, "ms", 0)],
)
def test_stamps_are_scaled_first_and_unix_times_get_no_offset(start, unit, added, read):
    offsets = [(START + t, 2 + 1e-6 * t) for t in range(0, 15, 5)]
    times = TIMES - START + start
    sent = markers(times * {"s": 1, "ms": 1000}[unit], offsets=offsets)
    got = [time for time, _ in read(amplifier(), sent, markers={"time_unit": unit}).markers]
    np.testing.assert_allclose(got, times + added, rtol=0, atol=1e-4)


def test_a_sensor_is_neither_signal_nor_markers_unless_named(read):
    gaze = stream("tracker", "Gaze", 0, np.ones((300, 3)), STAMPS[:300])
    motion = stream("amp", "GYRO", 500, np.ones((300, 9)), STAMPS[:300])
    recording = read(gaze, motion, amplifier(), markers())
    assert (recording.type, recording.markers) == ("EEG", GO)
    assert len(read(gaze, amplifier(), markers={"name": "tracker"}).markers) == 300
    assert read(gaze, amplifier(), signal={"name": "tracker"}).rate == 100
    with pytest.raises(UserError, match="looks like a brain signal"):
        read(gaze, markers())


def test_a_signal_without_a_rate_takes_the_given_or_the_measured_one(read):
    measured = read(amplifier(rate=0), markers())
    assert (measured.rate, measured.markers, "100 Hz" in measured.notes[0]) == (100, GO, True)
    assert read(amplifier(rate=0), signal={"rate": 99.5}).rate == 99.5
    bursts = np.arange(20_000) // 12 * 12 / 256
    bursts[9000:] += 30
    assert measured_rate(bursts) == 256


def test_a_restarted_source_is_joined_with_a_gap(read):
    blocks = markers(TIMES[4:]), markers(TIMES[:4])
    recording = read(amplifier(slice(600, None)), amplifier(slice(500)), *blocks)
    np.testing.assert_array_equal(recording.samples, np.delete(SAMPLES, slice(500, 600), 0))
    assert [span[:2] for span in recording.bad_spans] == [(STAMPS[499], STAMPS[600])]
    assert recording.markers == GO
    narrower = stream("amp", "EEG", 100, SAMPLES[900:, :2], STAMPS[900:])
    assert "other channels" in read(amplifier(slice(800)), narrower).notes[0]


def test_what_was_recorded_twice_counts_once(read):
    ours = stream("stream-realign", "Latencies", 0, [b"go"] * 8, TIMES + 0.3)
    copy = markers(TIMES + 0.001, name="relay")
    recording = read(amplifier(slice(700)), amplifier(slice(300, None)), markers(), copy, ours)
    np.testing.assert_array_equal(recording.samples, SAMPLES)
    assert (recording.markers, recording.bad_spans) == (GO, [])
    assert len(read(amplifier(), markers(np.repeat(TIMES, 2))).markers) == 16


def test_two_amplifiers_are_never_joined(read):
    with pytest.raises(UserError, match=r"Choose one with `signal\.source_id`"):
        read(amplifier(slice(500), source="a"), amplifier(slice(600, None), source="b"))
    with pytest.raises(UserError, match="a name of its own"):
        read(amplifier(), stream("amp", "EEG", 100, SAMPLES + 1, STAMPS))


@pytest.mark.parametrize("kind", [np.int32, np.int64, np.float64])
def test_large_codes_keep_every_bit(kind, read):
    codes = np.full((8, 2), [2**24 + 1, 0], kind)
    signal = stream("amp", "EEG", 100, np.repeat(codes, 125, 0), STAMPS)
    recording = read(signal, stream("stim", "Markers", 0, codes, TIMES))
    assert {label for _, label in recording.markers} == {"16777217"}
    assert int(recording.samples[0, 0]) == 2**24 + 1


@pytest.mark.parametrize("name", ["a.run1.xdf.gz", "A.XDFZ", "A.XDF"])
def test_compressed_files_and_markers_in_a_code_page(name, tmp_path):
    labels = (
        markers(TIMES[:1], "größer €".encode("cp1252")),
        markers(TIMES[1:2], "größer €".encode()),
    )
    content = write(tmp_path / "plain.xdf", *labels, amplifier()).read_bytes()
    content = content if name == "A.XDF" else gzip.compress(content)
    (tmp_path / name).write_bytes(content)
    recording = read_recording(tmp_path / name)
    assert ([label for _, label in recording.markers], recording.notes) == (["größer €"] * 2, [])
    (tmp_path / name).write_bytes(content[: len(content) * 3 // 4])
    assert 500 < len(read_recording(tmp_path / name).samples) < 1000


def test_a_file_cut_anywhere_gives_its_whole_samples_and_no_other(tmp_path):
    path = write(tmp_path / "a.xdf", amplifier(slice(3), offsets=[(START, 0)]), markers(TIMES[:2]))
    content, counts = path.read_bytes(), []
    for size in range(4, len(content), 3):
        path.write_bytes(content[:size])
        found = {s.name: s.handle.values for s in load_xdf(path).streams}
        samples, labels = found.get("amp", SAMPLES[:0]), found.get("stim", [])
        np.testing.assert_array_equal(samples, SAMPLES[: len(samples)])
        assert labels == [["go"]] * len(labels)
        counts.append(len(samples) + len(labels))
    assert (counts == sorted(counts), set(counts)) == (True, set(range(6)))


def test_reading_goes_on_after_damage(read):
    def damaged(number):
        chunks = amplifier()(number)
        chunks[2] = bytes(len(chunks[2])) + chunk(BOUNDARY, None, BOUNDARY_MARK)
        return chunks

    recording = read(damaged, markers())
    np.testing.assert_array_equal(recording.samples, np.delete(SAMPLES, slice(250, 500), 0))
    assert (recording.markers, "damaged" in recording.notes[0]) == (GO, True)
