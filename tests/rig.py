"""The service on threads of this process, and real outlets to feed it."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from stream_realign import Controller, load_config
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet
from stream_realign._service import warm_up
from stream_realign._service.live.opening import Start
from stream_realign._service.live.service import Service
from stream_realign.config import Stream
from stream_realign.messages import Status

pylsl = lsl()
now = pylsl.local_clock
RATE = 100
SHORT = {
    "conditions": {"a": ["go*"]},
    "align": {"components": {"p1": {"window": [0, 0.15], "max_shift": 0.04}}},
}


def marker_outlet(name, kind="Markers", form="string", channels=1):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, kind, channels, 0, form, name))


def connected(outlet):
    assert outlet.wait_for_consumers(60)
    return outlet


class Amplifier:
    """Noise in real time. `header` is a dictionary of fields for each channel."""

    def __init__(self, name, source="ours", header=({}, {}), form="float32", rate=RATE, kind="EEG"):
        info = pylsl.StreamInfo(name, kind, len(header), rate, form, source)
        channels = info.desc().append_child("channels")
        for fields in header:
            channel = channels.append_child("channel")
            for key, value in fields.items():
                if key == "location":
                    place = channel.append_child(key)
                    for axis, millimetres in zip("XYZ", value, strict=True):
                        place.append_child_value(axis, str(millimetres))
                else:
                    channel.append_child_value(key, value)
        self.outlet, self._off = pylsl.StreamOutlet(info), threading.Event()
        self._thread = threading.Thread(target=self._run, args=(len(header),))
        self._thread.start()

    def _run(self, channels):
        rng, start, sent = np.random.default_rng(0), now(), 0
        while not self._off.wait(0.04):
            due = int((now() - start) * RATE)
            if due > sent:
                samples = rng.integers(-999, 999, (due - sent, channels))
                self.outlet.push_chunk(samples.tolist(), list(start + np.arange(sent, due) / RATE))
                sent = due

    def close(self):
        self._off.set()
        self._thread.join()
        self.outlet = None


class Mute:
    """In place of a pylsl inlet whose link has broken without a word."""

    def __init__(self, inlet):
        self.time_correction = inlet.time_correction

    def pull_chunk(self, timeout, *_, **__):
        time.sleep(timeout)
        return np.zeros((0, 1)), np.zeros(0)

    def samples_available(self):
        return 0


class Rig:
    """Adds to a `Lab`, which closes all of it."""

    def __init__(self, lab, monkeypatch):
        self.lab = lab
        monkeypatch.setattr(warm_up, "favour_latency", lambda: None)

    def amplifier(self, name="", **options):
        amplifier = Amplifier(self.lab.name + name, **options)
        self.lab.callback(amplifier.close)
        return amplifier

    def serve(self, config=SHORT, start=None, **more):
        self.lab.configure(config, **more)
        start = start or Start(self.lab.out)
        self.service = Service(load_config(self.lab.config), start, threading.Event())
        self._running = self.lab.enter_context(ThreadPoolExecutor(1)).submit(self.service.run)
        self.lab.callback(self.service.stop.set)
        return self.service

    def reading(self):
        """Wait until there is enough signal for a marker's baseline."""
        return self.lab.until(lambda m: isinstance(m, Status) and m.counts.get("samples", 0) > RATE)

    def stop(self):
        run = self.service.publisher.run  # a subscriber that has not yet joined would miss the end
        if not any(message.run == run for message in self.lab.heard):
            self.lab.until(lambda message: message.run == run)
        self.service.stop.set()
        self._running.result()
        return self.lab.state("stopped")


class Player:
    """Sends a recording piece by piece, as fast as the service takes it, with its own stamps."""

    def __init__(self, lab, recording, start=0.0):
        self.recording = replace(recording, name=lab.name)
        self.control = Controller(lab.control)
        self.signal = signal_outlet(self.recording, Stream(), speed=50)
        self.markers = marker_outlet(f"{lab.name}-markers")
        self.row = self._row_at(start)
        self._pieces = 0
        connected(self.signal)
        connected(self.markers)

    def until(self, seconds=np.inf):
        """Send the markers and samples up to a time, and wait until the service has them."""
        recording = self.recording
        rows = slice(self.row, self._row_at(seconds))
        stamps = recording.stamps[rows]
        before = self.control.status().counts
        sent = [m for m in recording.markers if stamps[0] <= m[0] < stamps[-1] + 1 / recording.rate]
        for when, label in [*sent, (stamps[0], "all sent")]:
            self.markers.push_sample([label], when)
        self.wait(lambda status: status.unmatched.get("all sent", 0) > self._pieces)
        self._pieces += 1
        self.signal.push_chunk(recording.samples[rows], stamps.tolist())
        self.wait(lambda s: s.counts["samples"] >= before.get("samples", 0) + len(stamps))
        self.row = rows.stop

    def wait(self, wanted):
        deadline = time.monotonic() + 90
        while not wanted(status := self.control.status()):
            assert time.monotonic() < deadline, status
            time.sleep(0.02)  # between requests
        return status

    def _row_at(self, seconds):
        return int(np.searchsorted(self.recording.stamps, self.recording.stamps[0] + seconds))
