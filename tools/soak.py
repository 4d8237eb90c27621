"""An hour's session at 20 times its speed, while source, subscriber and service are killed in turn.

Every marker has a label of its own, and must end in exactly one trial. The only excuse is one that
LSL itself gives: it was sent while no service was connected, or as one end was being killed.
"""

import json
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.session_log import read_messages, read_trials
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, text_outlet
from stream_realign._simulation import evoked
from stream_realign._simulation.scoring import jitter_reduction
from stream_realign._simulation.session import Session
from stream_realign.config import Stream
from tools import harness
from tools.harness import outcome, table
from tools.live import Bench

_SPEED, _HOUR = 20, 3600
_IN_FLIGHT = (
    0.25  # seconds before a kill in which a marker may not yet have been read or journalled
)
_KILLS = ("service", "subscriber", "source") * 3


def _session(seed: int) -> Session:
    return evoked.eeg(8, _HOUR // 3, seed, snr=4, spacing=3)


def _source(seed: int, zero: float, log: Path) -> None:
    """Play whatever part of the session is due, as an amplifier switched on again would."""
    recording, now = _session(seed).recording, lsl().local_clock
    signal, markers = signal_outlet(recording, Stream()), text_outlet("soak-markers", "Markers")
    times = np.array([when for when, _ in recording.markers])
    done = max(0, int((now() - zero) * _SPEED * recording.rate))
    with log.open("a", buffering=1) as file:
        while done < len(recording.stamps):
            time.sleep(0.01)
            due = int((now() - zero) * _SPEED * recording.rate)
            stamps = recording.stamps[done : max(due, done)]
            if len(stamps):
                shift = zero + 60 - recording.stamps[0]
                for i in np.flatnonzero((stamps[0] - 1e-6 < times) & (times < stamps[-1] + 1e-6)):
                    print(json.dumps([f"m{i}", now(), markers.have_consumers()]), file=file)
                    markers.push_sample([f"m{i}"], times[i] + shift)
                signal.push_chunk(recording.samples[done:due], (stamps + shift).tolist())
                done = due
    time.sleep(3)


def _lines(path: Path) -> list:
    return [json.loads(line) for line in path.read_text().splitlines() if line[-1:] in ("]", "}")]


def main() -> None:
    seed = harness.arguments(__doc__, []).seed
    session, rng = _session(seed), np.random.default_rng(seed)
    with Bench(session.config | {"conditions": {"stimulus": ["m*"]}}) as bench:
        now, sent_log, heard_log = lsl().local_clock, bench.folder / "sent", bench.folder / "heard"
        zero, heard_file = now() + 10, bench.enter_context(heard_log.open("a"))
        listen = "listen", "--config", bench.config, "--topic", "trial", "--json", "--history"
        starters = {
            "service": bench.serve,
            "source": lambda: bench.start("tools.soak", "source", seed, zero, sent_log),
            "subscriber": lambda: bench.start("stream_realign", *listen, stdout=heard_file),
        }
        running, kills = {name: start() for name, start in starters.items()}, []
        for i, victim in enumerate(_KILLS):
            time.sleep(
                max(
                    0,
                    zero + (i + rng.uniform(0.8, 1.2)) * _HOUR / _SPEED / (len(_KILLS) + 1) - now(),
                )
            )
            running[victim].kill()
            running[victim].wait()
            kills += [now()] if victim != "subscriber" else []
            running[victim] = starters[victim]()
        running["source"].wait()
        for name in ("service", "subscriber"):
            running[name].terminate()
            running[name].wait()
        trials, sent, heard = (
            read_trials(bench.out),
            _lines(sent_log),
            {h["trial"] for h in _lines(heard_log)},
        )
        runs = len({status.run for status in read_messages(bench.out, ["status"])})

    told = Counter(trial.marker for trial in trials)
    missing = [(when, connected) for label, when, connected in sent if label not in told]
    in_flight = sum(
        connected and any(-0.05 < kill - when < _IN_FLIGHT for kill in kills)
        for when, connected in missing
    )
    unconnected = sum(not connected for _, connected in missing)
    faults = {
        "unaccounted for": len(missing) - in_flight - unconnected,
        "with more than one trial": sum(count > 1 for count in told.values()),
        "trial numbers skipped or repeated": sum(t.trial != n for n, t in enumerate(trials, 1)),
        "trials that no subscriber heard": len({trial.trial for trial in trials} - heard),
    }
    outcomes = Counter(trial.reason or trial.status for trial in trials)
    rows = [
        ["markers sent", len(sent)],
        *([f"trial: {key}", count] for key, count in outcomes.items()),
    ]
    rows += [
        ["sent with no service connected", unconnected],
        ["in flight at a kill", in_flight],
        *faults.items(),
    ]
    table(f"{len(_KILLS)} kills, {runs} runs of the service", ["", "count"], rows)
    scored = [trial for trial in trials if trial.status == "ok"]
    truth = session.latencies["p3"][[int(trial.marker[1:]) for trial in scored]]
    reduction = jitter_reduction(np.array([t.components["p3"].latency for t in scored]), truth)
    print(f"\nJitter reduction across all runs: {reduction:.2f}")
    print(f"Every marker accounted for: {outcome(not any(faults.values()))}")
    sys.exit(any(faults.values()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["source"]:
        _source(int(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
    else:
        main()
