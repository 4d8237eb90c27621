"""recording.xdf and epochs.bin, cut short and damaged."""

import numpy as np
import pytest
import pyxdf

from stream_realign._adapters.arrivals import Chunk, SignalChange, Source, Started
from stream_realign._adapters.files import recording_writer
from stream_realign._adapters.files.epoch_log import EpochLog
from stream_realign._adapters.files.recording_reader import RecordingReader
from stream_realign._adapters.files.recording_writer import RecordingWriter
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._adapters.files.xdf_writer import stream_fields, xml
from stream_realign._adapters.streams import Description
from stream_realign._commands import Command
from stream_realign._core.pipeline import Pipeline
from stream_realign._simulation import evoked
from tests.sessions import feed

SAMPLES = (2**40 + np.arange(600)).reshape(-1, 2)


def source(role, form, channels, rate):
    header = xml(stream_fields(role, role, channels, rate, form) | {"uid": role}).decode()
    stream = Description(role, role, role, channels, rate, form != "string")
    return Source(role, stream, header, [], "", role, "here")


def record(path, shift=0.0):
    """Write three seconds, whose source's clock is 7 s behind, in six pieces."""
    signal, markers = source("signal", "int64", 2, 100), source("markers", "string", 1, 0)
    writer = RecordingWriter(path)
    writer.add(Started(10.0, "run", shift, None))
    writer.add(SignalChange(10.0, signal))
    for piece, rows in enumerate(np.arange(300).reshape(6, -1)):
        now = 10.5 + piece / 2
        writer.add(
            Chunk(now, markers, np.array([[b"caf\xe9"]], object), np.array([now - 7.2]), 7.0)
        )
        for half in np.split(rows, 2):
            writer.add(Chunk(now, signal, SAMPLES[half], 3 + half / 100, 7.0))
        writer.flush(writer.waiting)
    writer.add(Command(13.0, "reset", "a"))
    writer.flush(writer.waiting)
    return writer


def test_values_stamps_offsets_and_commands_come_back_as_they_came(tmp_path):
    writer = record(path := tmp_path / "recording.xdf")
    writer.end()
    writer.flush(0)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.samples, SAMPLES)
    np.testing.assert_allclose(recording.stamps, 10 + np.arange(300) / 100)
    assert recording.markers[0] == (pytest.approx(10.3), "café")
    assert recording.commands == [(300, Command(13.0, "reset", "a"))]
    streams = {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(path)[0]}
    np.testing.assert_array_equal(streams["signal"]["time_series"], SAMPLES)
    np.testing.assert_allclose(streams["signal"]["time_stamps"], recording.stamps)
    assert streams["stream-realign"]["time_series"][-1] == ['{"event":"reset","name":"a"}']


def test_a_file_that_is_cut_anywhere_can_be_added_to(tmp_path):
    record(whole := tmp_path / "whole.xdf")
    content = whole.read_bytes()
    for size in range(3, len(content), 211):
        (path := tmp_path / f"{size}.xdf").write_bytes(content[:size])
        record(path, shift=100.0)
        recording = read_recording(path)
        kept = len(recording.samples) - 300
        np.testing.assert_array_equal(recording.samples, np.r_[SAMPLES[:kept], SAMPLES])
        assert (recording.stamps[kept], recording.notes) == (110, [])
        assert recording.restarts == [kept] * bool(kept)
        assert kept >= (size - 2500) // 25 - 100


def test_a_page_of_zeros_costs_its_own_samples_and_is_named(tmp_path):
    record(path := tmp_path / "recording.xdf")
    content = bytearray(path.read_bytes())
    content[4000:4300] = bytes(300)
    path.write_bytes(content)
    recording = read_recording(path)
    assert 200 <= len(recording.samples) < 300
    np.testing.assert_array_equal(recording.samples[-100:], SAMPLES[-100:])
    assert "damaged" in recording.notes[0]


def test_a_disk_that_takes_nothing_does_not_fill_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_writer, "_MOST_WAITING", 10_000)
    writer, signal = RecordingWriter(tmp_path / "a.xdf"), source("signal", "int64", 2, 100)
    for second in range(10):
        writer.add(Chunk(second, signal, SAMPLES, second + np.arange(300) / 100, 0.0))
    writer.flush(writer.waiting)
    assert writer.dropped == 21
    assert sum(len(chunk.stamps) for chunk in RecordingReader(tmp_path / "a.xdf").read()) == 900


@pytest.mark.parametrize("damage", [b"\1", bytes(200)])
def test_a_damaged_epoch_costs_no_other_and_is_named(tmp_path, damage):
    session = evoked.standard("mono", 4, 12, rate=64, spacing=2)
    log = EpochLog(path := tmp_path / "epochs.bin")
    feed(Pipeline(session.config, session.recording.channels, 64, epochs=log), session.recording)
    log.flush()
    content = bytearray(path.read_bytes())
    start = content.index(b'{"trial":5,') - 10  # in its length
    content[start : start + len(damage)] = damage
    path.write_bytes(content)
    log = EpochLog(path)
    log.add(log.all()[0].load())
    log.flush()
    assert [epoch.trial for epoch in EpochLog(path).all()] == [1, 2, 3, 4, *range(6, 13), 1]
    assert "epochs.bin is damaged after trial 4" in log.damage
