"""A stimulus program for one block, which `tools.soak` starts anew for each.

It opens its outlet a second before its first marker, and exits just after its last.
"""

import json
import sys
import time
from pathlib import Path

import pylsl


def main() -> None:
    plan, log = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    now = pylsl.local_clock
    time.sleep(max(0, plan[0][0] - 1 - now()))
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("soak-markers", "Markers", 1, 0, "string", "soak"))
    late = max(0, now() + 1 - plan[0][0])
    with log.open("a", buffering=1) as file:
        for due, label, stamp in plan:
            time.sleep(max(0, due + late - now()))
            print(json.dumps([label, now()]), file=file)
            outlet.push_sample([label], stamp)
    time.sleep(0.05)


if __name__ == "__main__":
    main()
