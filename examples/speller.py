"""A P300 speller: calibrate, freeze, then flash each letter only until it is 99 % certain.

Start `stream-realign run --config configs/speller.yaml`, then this. It is the stimulus program,
with a simulated person in place of the screen and the amplifier.

Usage: python speller.py [--address A --control C --name STREAM --speed 10 --text HELLO]
"""

import argparse
import itertools
import time

import numpy as np
import pylsl

from stream_realign import Controller, Selection, Subscriber

GRID = "ABCDEFGHIJKLMNOPQRSTUVWXYZ123456789_"
SHOWN = {f"row {n + 1}": GRID[6 * n : 6 * n + 6] for n in range(6)}
SHOWN |= {f"column {n + 1}": GRID[n::6] for n in range(6)}
SPACING, PAUSE = 0.175, 1.5  # seconds: between flashes, and between letters

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--address", default="tcp://127.0.0.1:5570")
parser.add_argument("--control", default="tcp://127.0.0.1:5571")
parser.add_argument("--name", default="speller", help="of the simulated signal")
parser.add_argument("--speed", type=float, default=10, help="1 is real time")
parser.add_argument("--text", default="HELLO", help=f"from {GRID}; at a . the person looks away")
options, rng = parser.parse_args(), np.random.default_rng(0)


class Person:
    """Eight channels of noise at 200 Hz, with a P300 of uncertain latency after each target."""

    def __init__(self) -> None:
        self.outlet = pylsl.StreamOutlet(
            pylsl.StreamInfo(options.name, "EEG", 8, 200, source_id="")
        )
        self.now, self.coming = pylsl.local_clock(), np.zeros(1000)

    def see(self, target: bool) -> None:
        peak = rng.normal(0.35, 0.03)
        self.coming += 4 * target * np.exp(-0.5 * ((np.arange(1000) / 200 - peak) / 0.05) ** 2)

    def wait(self, seconds: float) -> None:
        count = round(200 * seconds)
        samples = rng.normal(0, 10, (count, 8)) + np.outer(self.coming[:count], np.hanning(8))
        self.outlet.push_chunk(samples, (self.now + np.arange(count) / 200).tolist())
        self.now, self.coming = self.now + seconds, np.r_[self.coming[count:], np.zeros(count)]
        time.sleep(seconds / options.speed)


person = Person()
markers = pylsl.StreamOutlet(
    pylsl.StreamInfo(f"{options.name}-markers", "Markers", 1, 0, "string", "")
)
scores, service = Subscriber(options.address, ["score"], history=True), Controller(options.control)


def flash_letter(meant: str, rounds: int, copying: bool) -> tuple[Selection, int]:
    """Flash until one candidate is certain. Return the selection, and the flashes shown."""
    selection = Selection(SHOWN, certainty=0.99, idle=0.5)  # the person may attend to no letter
    shown = scored = 0
    for flash in itertools.chain(*(rng.permutation(list(SHOWN)).tolist() for _ in range(rounds))):
        target = meant in SHOWN[flash]
        label = f"{flash} {'target' if target else 'other'}" if copying else flash
        person.see(target)  # draw your flash here, and stamp its marker with pylsl.local_clock()
        markers.push_sample([label], person.now)
        person.wait(SPACING)
        shown += 1
        # A score comes about four flashes later. Only a sped-up simulation has to wait for it.
        while score := scores.receive(10 if shown - scored > 6 else 0):
            scored += 1
            if not copying:
                selection.add(score)
        if selection.done:
            break
    person.wait(PAUSE)
    for _ in range(shown - scored):  # the last flashes' scores are not the next letter's
        scores.receive(10)
    return selection, shown


print("waiting for the service", flush=True)
while not (person.outlet.wait_for_consumers(0.2) and markers.wait_for_consumers(0.2)):
    pass
person.now = pylsl.local_clock()
person.wait(PAUSE)

for letter in "BRAIN":
    flash_letter(letter, rounds=6, copying=True)
    print("copied", letter, flush=True)
service.freeze()
print("frozen; the model is in", service.save(), flush=True)

text = ""
for letter in options.text.upper():
    selection, shown = flash_letter(letter, rounds=15, copying=False)
    text += (chosen := selection.best or "")
    print(f"{chosen or 'nothing'}: {selection.probability:.1%} after {shown} flashes", flush=True)
print("spelled", text)
scores.close()
