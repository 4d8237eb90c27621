"""A subscriber that needs only pyzmq and numpy: `python subscriber.py [ADDRESS]`."""

import json
import sys

import numpy as np
import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5570")
for topic in ("trial", "template", "status"):
    socket.subscribe(topic)

while True:
    _, encoded, *buffers = socket.recv_multipart()
    header = json.loads(encoded)
    arrays = {
        about["name"]: np.frombuffer(buffer, about["dtype"]).reshape(about["shape"])
        for about, buffer in zip(header.get("arrays", []), buffers, strict=True)
    }
    if header["topic"] == "trial":
        print("trial", header["trial"], header["status"], header["components"], flush=True)
    elif "realigned" in arrays:
        print("template", header["condition"], arrays["realigned"].shape, flush=True)
    elif header.get("state") == "stopped":
        break
