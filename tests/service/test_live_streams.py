"""Which streams the service reads, and how it keeps them."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from stream_realign._adapters.lsl import library
from stream_realign._adapters.lsl.discovery import Sighting
from stream_realign._adapters.lsl.inlets import Inlet, describe
from stream_realign._adapters.lsl.outlets import signal_outlet
from stream_realign._adapters.streams import Description
from stream_realign._channels import Channel
from stream_realign._service.live import connector
from stream_realign._service.live.connector import Connector
from stream_realign._simulation import evoked
from stream_realign.config import Signal, Stream
from stream_realign.messages import Status, Template
from tests.rig import SHORT, Mute, connected, marker_outlet, now, pylsl
from tests.sessions import changed, of, trials


def test_the_service_waits_for_its_own_amplifier(rig, lab):
    ours, markers = rig.amplifier("-1", kind=lab.name), marker_outlet(f"{lab.name}-markers")
    rig.serve(signal={"type": lab.name})
    lab.state("running")
    other = rig.amplifier("-2", source="theirs", kind=lab.name)
    ours.close()
    assert lab.warning(f"Another source is not read: name: '{lab.name}-2'").state == "stalled"
    rig.amplifier("-1", kind=lab.name)
    assert lab.state("running").streams["signal"]["name"] == f"{lab.name}-1"
    assert not other.outlet.have_consumers()
    assert markers.have_consumers()


@pytest.mark.parametrize(
    ("was", "source", "host", "uid", "ours"),
    [
        ("serial-1", "serial-1", "here", "new", True),
        ("serial-1", "serial-2", "here", "new", False),
        ("serial-1", "serial-1", "next room", "new", False),
        ("serial-1", "", "here", "new", False),
        ("", "", "here", "new", True),
        ("", "", "next room", "new", False),
        ("", "", "here", "seen beside ours", False),
        ("-4178592021337716422", "802361295118723411", "here", "new", True),  # made up by pylsl
    ],
)
def test_a_stream_of_the_same_name_is_ours_only_from_the_same_source(was, source, host, uid, ours):
    finder = Connector(Signal())
    old, new = (Description("amp", "EEG", each, 4, 250, True) for each in (was, source))
    finder.last = SimpleNamespace(stream=old, uid="old", host="here")
    finder._strangers = {"seen beside ours"}
    assert bool(finder._find_again([Sighting(new, uid, host, 0.0)])) == ours


def test_the_eeg_is_chosen_among_sensors_and_a_resumed_session_waits_for_its_own():
    def seen(name, kind):
        return Sighting(Description(name, kind, name, 4, 250, True), name, "here", -99.0)

    finder, visible = Connector(Signal()), [seen("a", "Gyro"), seen("b", "EEG")]
    assert finder._choose(visible).uid == "b"
    finder.earlier = {"name": "c", "source_id": "c"}
    assert finder._choose([*visible, seen("c", "EEG")]).uid == "c"
    assert finder._choose(visible) is None
    assert "Another source is not read: name: 'b'" in finder.note


def test_every_marker_stream_that_fits_is_read_and_each_event_makes_one_trial(rig, lab):
    name, code = f"{lab.name}-markers", 2**24 + 1
    rig.amplifier()
    silent, gaze = marker_outlet(name), marker_outlet(name, "Gaze", "float32", 2)
    rig.serve(conditions={"a": ["go*", code, "{*"]}, publish={"lsl": name})
    rig.reading()
    connected(silent)
    sent, moment = [], now()
    for block in range(3):  # each block's outlet closes before its clock offset is known
        markers = connected(marker_outlet(name))
        sent.append(f"go {block // 2}")
        markers.push_sample(sent[-1:], moment + 0.1 * block)
        time.sleep(0.2)
        del markers
    twice = [connected(marker_outlet(name, form=form)) for form in ("int32", "double64")]
    for outlet in twice:
        outlet.push_sample([code], moment)
    lab.trial(4)
    last = rig.stop()
    assert [(t.marker, t.status) for t in trials(lab.heard)] == [
        (label, "calibrating") for label in (*sent, str(code))
    ]
    assert not last.unmatched
    assert any("markers 3" in status.streams for status in of(Status, lab.heard))
    assert not gaze.have_consumers()


def test_links_that_break_without_a_word_are_made_again(rig, lab, monkeypatch):
    monkeypatch.setattr(connector, "_RETRANSMIT", 0.0)
    rig.amplifier()
    markers = marker_outlet(f"{lab.name}-markers")
    acquisition = rig.serve()._acquisition
    rig.reading()
    lab.state("running")
    old = acquisition.markers.connected[0]

    def renew():
        """Let the streams be seen anew, as after an outage, and wait for the new connection."""
        before = acquisition.markers.last
        acquisition.signal.discovery._listed.clear()
        lab.until(lambda _: acquisition.markers.last is not before)

    renew()  # the old connection is still alive, and brings this marker too
    markers.push_sample(["go 1"])
    lab.trial(1)
    for inlet in (old, acquisition.markers.last, signal := acquisition.signal.inlet):
        inlet._inlet = Mute(inlet._inlet)
    renew()
    lab.until(lambda _: acquisition.signal.inlet is not signal)
    markers.push_sample(["go 2"], now() + 0.5)
    lab.trial(2)
    last = rig.stop()
    assert [(t.marker, t.status) for t in trials(lab.heard)] == [
        ("go 1", "calibrating"),
        ("go 2", "calibrating"),
    ]
    assert last.counts["gaps"] == 1
    assert "markers from then may be missing" in " ".join(last.warnings)


def test_the_header_reaches_the_engine_with_int64_on_windows_and_no_declared_rate(
    rig, lab, monkeypatch
):
    def unsupported(*_):
        raise NotImplementedError("int64 support isn't enabled on your platform")

    table = [*pylsl.lib.fmt2pull_chunk[: pylsl.cf_int64], unsupported]
    monkeypatch.setattr(pylsl.inlet, "fmt2pull_chunk", table)
    monkeypatch.setattr("stream_realign._adapters.lsl.inlets._MEASURED_OVER", 1.0)
    header = [
        {"label": "A", "type": "EEG", "location": (0, -60, 70)},
        {"label": "B", "type": "EOG"},
        {"label": "C", "type": "EEG", "status": "bad"},
        {"label": "D", "type": "EEG"},
    ]
    rig.amplifier(header=header, form="int64", rate=0)
    markers = marker_outlet(f"{lab.name}-markers", form="int64")
    rig.serve(SHORT, conditions={"a": [2**40 + 1]})
    status = rig.reading()
    assert (status.channels, list(status.left_out)) == (["A", "D"], ["B", "C"])
    assert status.streams["signal"]["rate"] == 100
    connected(markers).push_sample([2**40 + 1])
    template = lab.until(lambda m: isinstance(m, Template))
    assert template.positions == {"A": pytest.approx((0, -0.06, 0.07))}


def test_a_model_goes_on_if_its_stream_returns_with_one_more_sensor(rig, lab):
    header = [{"label": "Cz"}, {"label": "Pz"}]
    first, markers = rig.amplifier(header=header), marker_outlet(f"{lab.name}-markers")
    rig.serve()
    rig.reading()
    connected(markers).push_sample(["go"])
    lab.until(lambda m: isinstance(m, Template))
    first.close()
    rig.amplifier(header=[{"label": "x", "type": "misc"}, *header])
    lab.until(lambda m: isinstance(m, Status) and m.left_out)
    markers.push_sample(["go"], now() + 0.5)
    lab.trial(2)
    assert "came back changed" not in " ".join(rig.stop().warnings)
    assert of(Template, lab.heard)[-1].trials == 2


def test_a_replay_declares_its_speed_and_its_channels(lab):
    details = {"ch1": Channel("ch1", "eog", True, (0.01, 0.09, 0.0))}
    recording = changed(evoked.standard("mono", 4, 3), name=lab.name, details=details).recording
    outlet = signal_outlet(recording, Stream(), 20)
    inlet = Inlet(describe(pylsl.resolve_byprop("name", lab.name, timeout=60)[0]))
    (channel,) = inlet.source.channels
    assert (inlet.sped_up, channel.type, channel.bad) == (True, "eog", True)
    assert channel.position == pytest.approx((0.01, 0.09, 0.0))
    assert not outlet.have_consumers()


def test_local_keeps_the_session_of_the_file_that_liblsl_would_read(tmp_path, monkeypatch):
    given = []
    monkeypatch.setattr(pylsl, "set_config_content", given.append)
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("LSLAPICFG", "named.cfg")
    (tmp_path / "lsl_api").mkdir()
    for place in ("lsl_api/lsl_api.cfg", "lsl_api.cfg", "named.cfg"):  # each outranks the last
        (tmp_path / place).write_text(f"[lab]\r\n; SessionID = no\r\n SessionID=lab {place} \r\n")
        library.stay_local()
        assert f"SessionID = lab {place}\n" in given[-1]


def test_unix_time_is_read_just_after_a_step_of_a_coarse_clock(monkeypatch):
    for start in (5.0, 5.007, 5.015):
        clock = SimpleNamespace(now=start)

        def local_clock(clock=clock):
            clock.now += 1e-5
            return clock.now

        def coarse(clock=clock):
            return (clock.now + 1e9) // 0.015625 * 0.015625

        monkeypatch.setattr(library, "lsl", lambda: SimpleNamespace(local_clock=local_clock))
        monkeypatch.setattr(library, "time", SimpleNamespace(time=coarse))
        assert library.unix_offset() == pytest.approx(-1e9, abs=1e-4, rel=0)


def test_a_trigger_port_may_be_a_stream_of_its_own(rig, lab):
    rig.amplifier()
    rig.serve(conditions={"a": [3], "b": [1]})
    rig.reading()
    info = pylsl.StreamInfo(f"{lab.name}-markers", "Markers", 1, 250, "int32", f"{lab.name}-port")
    port = connected(pylsl.StreamOutlet(info))
    values = np.zeros((250, 1), np.int32)
    values[100:105, 0] = values[200:205, 0] = 1, 3, 3, 3, 1
    port.push_chunk(values)
    lab.trial(2)
    rig.stop()
    first, second = trials(lab.heard)
    assert (first.marker, second.marker) == ("3", "3")
    assert second.time - first.time == pytest.approx(0.4, abs=0.002)
