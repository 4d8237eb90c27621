"""The command line in other processes, and waiting on what they publish."""

import os
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, suppress

import yaml

from stream_realign import Subscriber
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign.messages import Status, Trial
from tests.sessions import changed

COMMAND = [sys.executable, "-m", "stream_realign"]
# This process's own, and below those that the system hands out: nothing takes one before its use.
PORTS = iter(range(20_000 + os.getpid() % 100 * 100, 32_000))


def command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )


def free_address():
    for port in PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"tcp://127.0.0.1:{port}"
    raise AssertionError("there is no free port")


class Lab(ExitStack):
    """A folder, stream names and ports of its own, and the processes started in it."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.name = folder, f"amp-{uuid.uuid4().hex[:8]}"
        self.address, self.control, self.spare = (free_address() for _ in range(3))
        self.config, self.out = folder / "config.yaml", folder / "out"
        self.heard = []
        self._subscriber = self.enter_context(Subscriber(self.address, history=True))

    def configure(self, config, **more):
        streams = {"signal": {"name": self.name}, "markers": {"name": f"{self.name}-markers"}}
        publish = {"address": self.address, "control": self.control} | more.pop("publish", {})
        self.config.write_text(yaml.safe_dump(streams | config | more | {"publish": publish}))

    def record(self, session, **fields):
        path = self.folder / f"{uuid.uuid4().hex}.xdf"
        write_xdf(path, changed(session, name=self.name, **fields).recording)
        return path

    def start(self, *arguments, program=COMMAND):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE}
        settings = os.environ.copy()  # a service on another thread may be changing the real ones
        process = subprocess.Popen(
            [*program, *map(str, arguments)], text=True, cwd=self.folder, env=settings, **pipes
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def serve(self, *arguments):
        return self.start("run", "--config", self.config, *(arguments or ("--out", self.out)))

    def replay(self, session, speed=40, **fields):
        return self.start("replay", self.record(session, **fields), "--speed", speed)

    def until(self, wanted, timeout=90):
        """Return the next message that is `wanted`, keeping all that were heard."""
        deadline = time.monotonic() + timeout
        while message := self._subscriber.receive(max(0, deadline - time.monotonic())):
            self.heard.append(message)
            if wanted(message):
                return message
            if time.monotonic() > deadline:
                break
        raise AssertionError(f"it did not come; the last message was {self.heard[-1:]}")

    def state(self, state):
        return self.until(lambda m: isinstance(m, Status) and m.state == state)

    def warning(self, words):
        return self.until(lambda m: isinstance(m, Status) and words in " ".join(m.warnings))

    def trial(self, number):
        return self.until(lambda m: isinstance(m, Trial) and m.trial >= number)

    def stop(self, service):
        service.terminate()
        assert "Traceback" not in service.communicate(timeout=60)[1]
        assert service.returncode == 0
        return self.state("stopped")
