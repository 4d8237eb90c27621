"""Calibrate until the template can be trusted, freeze it, then act on detections.

Start `stream-realign run` with a config that has a `detect` section, then this.

Usage: python closed_loop.py [SERVICE_ADDRESS CONTROL_ADDRESS]
"""

import itertools
import sys

from stream_realign import Controller, Subscriber

address, control = sys.argv[1:] or ["tcp://127.0.0.1:5570", "tcp://127.0.0.1:5571"]

with Subscriber(address, ["quality"]) as qualities:
    for quality in qualities:
        print(f"calibrating: {quality.trials} trials, {quality.verdict}", flush=True)
        if quality.verdict == "aligned" and quality.trials >= 40:
            break

Controller(control).freeze()
print("frozen; the model is in", Controller(control).save(), flush=True)

with Subscriber(address, ["detection"]) as detections:
    for detection in itertools.islice(detections, 5):
        print(f"feedback for a response at {detection.time:.3f} s", flush=True)  # yours goes here
