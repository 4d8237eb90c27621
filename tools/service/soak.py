"""An hour's session at 20 times its speed, with everything that can fail failing in turn.

Amplifier, subscriber and service are killed, the network is cut, and the stimulus program is
started anew for each block. Every marker has a label of its own, and must end in exactly one
trial. It is excused only if it was sent while the service or the network was down, since LSL
keeps nothing for a consumer that is not connected.

It runs in a network namespace of its own, so it needs Linux, `unshare` and `ip`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.session_log import read_trials
from stream_realign._adapters.lsl.library import lsl
from stream_realign._simulation import evoked
from stream_realign._simulation.session import Session, jitter_reduction
from stream_realign.messages import Trial
from tools import harness
from tools.harness import table
from tools.service.bench import Bench

_SPEED, _HOUR, _BLOCKS = 20, 3600, 12
_AHEAD = 60.0  # seconds by which the first stamp leads the clock
_BREAK = 2.0  # seconds of wall time without markers at the start of each block
_IN_FLIGHT = 0.25  # seconds before a fault in which a marker may not yet have been journalled
_TO_RECOVER = {"service": 20.0, "network": 2.0}  # seconds in which markers must be read again
_FAULTS = ("service", "subscriber", "network", "amplifier") * 3
_INSIDE = "STREAM_REALIGN_SOAK"  # set once it has entered its namespace
_CUTS = (6.0, 1.0, 6.0)  # seconds. TCP is set to give up after about three


@dataclass(frozen=True)
class _Outage:
    what: str
    start: float
    end: float  # when the service was started again, or the network was back


def _blocks(session: Session, zero: float) -> list[list[tuple[float, str, float]]]:
    """Return each block's markers: when to send, the label, and the stamp."""
    blocks: list[list[tuple[float, str, float]]] = [[] for _ in range(_BLOCKS)]
    for i, (when, _) in enumerate(session.recording.markers):
        elapsed = when - session.recording.stamps[0]
        block, within = divmod(elapsed, _HOUR / _BLOCKS)
        if within > _BREAK * _SPEED and block < _BLOCKS:
            blocks[int(block)].append((zero + elapsed / _SPEED, f"m{i}", zero + _AHEAD + elapsed))
    return blocks


def _source(bench: Bench, kind: str, *arguments: object) -> subprocess.Popen:
    return bench.start("tools.service.soak_sources", kind, json.dumps(arguments))


def _network(state: str) -> None:
    subprocess.run(["ip", "link", "set", "lo", state], check=True)


def _play(bench: Bench, session: Session, seed: int) -> list[_Outage]:
    now, rng, cuts = lsl().local_clock, np.random.default_rng(seed), iter(_CUTS)
    heard = bench.enter_context((bench.folder / "heard").open("a"))
    listen = "listen", "--config", bench.config, "--topic", "trial", "--json", "--history"
    starters = {
        "service": bench.serve,
        "subscriber": lambda: bench.start("stream_realign", *listen, stdout=heard),
    }
    running = {name: start() for name, start in starters.items()}
    bench.wait_for("waiting for the signal")
    zero, outages = now() + 30, []
    places = np.arange(len(_FAULTS)) + rng.uniform(0.8, 1.2, len(_FAULTS))
    faults = list(zip(_FAULTS, zero + places * _HOUR / _SPEED / (len(_FAULTS) + 1), strict=True))
    # Each amplifier is ready beforehand, and is switched on a second after the last is killed.
    restarts = [due + 1 for what, due in faults if what == "amplifier"]
    np.save(samples := bench.folder / "samples.npy", session.recording.samples.astype(np.float32))
    played = str(samples), session.recording.rate, _SPEED, zero, zero + _AHEAD
    amplifiers = [_source(bench, "amplifier", *played, on) for on in (0, *restarts)]
    starters["amplifier"] = iter(amplifiers).__next__
    running["amplifier"] = starters["amplifier"]()
    for block in _blocks(session, zero):
        _source(bench, "stimuli", block, str(bench.folder / "sent"))
    for what, due in faults:
        time.sleep(max(0, due - now()))
        start = now()
        if what == "network":
            _network("down")
            time.sleep(next(cuts))
            _network("up")
        else:
            running[what].kill()
            running[what].wait()
            running[what] = starters[what]()
        outages += [_Outage(what, start, now())] if what in _TO_RECOVER else []
    running["amplifier"].wait()
    for name in ("service", "subscriber"):
        running[name].terminate()
        running[name].wait()
    return outages


def _lines(path: Path) -> list:
    return [json.loads(line) for line in path.read_text().splitlines() if line[-1:] in ("]", "}")]


def _account(trials: list[Trial], sent: list, heard: set[int], outages: list[_Outage]) -> bool:
    """Print what became of every marker, and return whether all are accounted for."""
    told = Counter(trial.marker for trial in trials)
    read = sorted(when for label, when in sent if label in told)
    missing = [when for label, when in sent if label not in told]
    excused: Counter[str] = Counter()
    recovery = dict.fromkeys(_TO_RECOVER, 0.0)
    for outage in outages:  # it lasts until the first marker that is read again
        back = next((when for when in read if when > outage.end), np.inf)
        until = min(back, outage.end + _TO_RECOVER[outage.what])
        lost = [when for when in missing if outage.start - _IN_FLIGHT < when < until]
        missing = [when for when in missing if when not in lost]
        excused[f"sent while the {outage.what} was down"] += len(lost)
        recovery[outage.what] = max([recovery[outage.what], *(t - outage.end for t in lost)])
    faults = {
        "unaccounted for": len(missing),
        "with more than one trial": sum(count > 1 for count in told.values()),
        "trial numbers skipped or repeated": sum(t.trial != n for n, t in enumerate(trials, 1)),
        "trials that no subscriber heard": len({trial.trial for trial in trials} - heard),
    }
    reasons = (re.sub(r": it came .*", "", trial.reason or trial.status) for trial in trials)
    outcomes = Counter(f"trial: {reason}" for reason in reasons)
    rows = [("markers sent", len(sent)), *outcomes.most_common(), *excused.items(), *faults.items()]
    table(f"{len(_FAULTS)} faults, and {_BLOCKS} runs of the stimulus program", ["", "count"], rows)
    print()
    for what, seconds in recovery.items():
        print(
            f"The last marker lost to the {what} came {seconds:.1f} s after it was started again."
        )
    gaps = np.flatnonzero(np.diff([when for _, when in sent]) > _BREAK / 2)
    for i in (i for i, (_, when) in enumerate(sent) if when in missing):
        edge, when = min([-1, *gaps, len(sent) - 1], key=lambda gap: abs(gap + 0.5 - i)), sent[i][1]
        near = min(outages, key=lambda o: min(abs(o.start - when), abs(o.end - when)))
        print(
            f"Not accounted for: {sent[i][0]}, {i - edge - 0.5:+.1f} markers from a new block, "
            f"{when - near.start:+.2f} s from a fault of the {near.what}."
        )
    return not any(faults.values())


def main() -> None:
    seed = harness.arguments(__doc__, []).seed
    Path("/proc/sys/net/ipv4/tcp_retries2").write_text("3")
    session = evoked.eeg(8, _HOUR // 3, seed, snr=4, spacing=3)
    with Bench(session.config | {"conditions": {"stimulus": ["m*"]}}) as bench:
        outages = _play(bench, session, seed)
        trials, sent = read_trials(bench.out), _lines(bench.folder / "sent")
        heard = {header["trial"] for header in _lines(bench.folder / "heard")}
    whole = _account(trials, sent, heard, outages)
    scored = [trial for trial in trials if trial.status == "ok"]
    truth = session.latencies["p3"][[int(trial.marker[1:]) for trial in scored]]
    reduction = jitter_reduction(np.array([t.components["p3"].latency for t in scored]), truth)
    print(f"Jitter reduction across all runs of the service: {reduction:.2f}")
    sys.exit(not whole)


def _is_own_network() -> bool:
    """Whether this is a new namespace: only there is the loopback interface down."""
    return not subprocess.check_output(["ip", "link", "show", "up"]).strip()


if __name__ == "__main__":
    if not (shutil.which("unshare") and shutil.which("ip")):
        sys.exit("The soak cuts a network of its own, so it needs Linux's `unshare` and `ip`.")
    elif os.environ.get(_INSIDE):
        if not _is_own_network():
            sys.exit(f"This network is in use, and will not be cut. Unset {_INSIDE}.")
        _network("up")
        main()
    else:
        again = ["unshare", "--map-root-user", "--net", sys.executable, "-m", "tools.service.soak"]
        os.execvpe("unshare", [*again, *sys.argv[1:]], os.environ | {_INSIDE: "1"})
