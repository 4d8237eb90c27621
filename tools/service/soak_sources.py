"""The amplifier and the stimulus program of `soak`. They import little, to start quickly."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pylsl

now = pylsl.local_clock


def amplifier(file: str, rate: float, speed: float, zero: float, stamp: float, on: float) -> None:
    """From the time `on`, play what is due of samples that began at `zero`, stamped `stamp`."""
    samples = np.load(file, mmap_mode="r")
    time.sleep(max(0, on - now()))
    info = pylsl.StreamInfo("soak", "EEG", samples.shape[1], rate, "float32", "soak")
    info.desc().append_child("replay").append_child_value("speed", str(speed))
    outlet, done = pylsl.StreamOutlet(info), max(0, int((now() - zero) * speed * rate))
    while done < len(samples):
        time.sleep(0.02)
        if (due := min(int((now() - zero) * speed * rate), len(samples))) > done:
            outlet.push_chunk(np.array(samples[done:due]), stamp + (due - 1) / rate)
            done = due
    time.sleep(5)


def stimuli(markers: list[tuple[float, str, float]], log: str) -> None:
    """Open an outlet a second before a block's first marker, and exit just after its last."""
    time.sleep(max(0, markers[0][0] - 1 - now()))
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("soak-markers", "Markers", 1, 0, "string", "soak"))
    late = max(0, now() + 1 - markers[0][0])
    with Path(log).open("a", buffering=1) as file:
        for due, label, stamp in markers:
            time.sleep(max(0, due + late - now()))
            print(json.dumps([label, now()]), file=file)
            outlet.push_sample([label], stamp)
    time.sleep(0.05)


if __name__ == "__main__":
    {"amplifier": amplifier, "stimuli": stimuli}[sys.argv[1]](*json.loads(sys.argv[2]))
