"""The floor under our latency: a bare relay from LSL to ZeroMQ. `speed_live` starts it."""

import sys

import pylsl
import zmq


def main() -> None:
    name, address = sys.argv[1:]
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind(address)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name)[0], recover=False)
    while True:
        _, stamps = inlet.pull_chunk(1.0, 512, min_samples=1, as_numpy=True)
        if len(stamps):
            socket.send_multipart([b"relay", b'{"time": %.6f}' % stamps[-1]])


if __name__ == "__main__":
    main()
