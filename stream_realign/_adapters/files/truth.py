"""Writing a simulated session: the recording, its truth and a config."""

from pathlib import Path

import numpy as np
import yaml

from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._errors import UserError
from stream_realign._simulation.session import Session


def write_session(path: Path, session: Session) -> list[Path]:
    """Write NAME.xdf, NAME.truth.tsv and NAME.yaml, none of which may exist."""
    if path.suffix.lower() != ".xdf":
        raise UserError(f"--out must end in .xdf, as in {path.stem}.xdf.")
    paths = [path, path.with_suffix(".truth.tsv"), path.with_suffix(".yaml")]
    for taken in filter(Path.exists, paths):
        raise UserError(f"{taken} already exists. Choose another name for --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_xdf(path, session.recording)
    columns = {"time": np.array([time for time, _ in session.recording.markers])}
    for name, latencies in session.latencies.items():
        columns |= {f"{name}_latency": latencies, f"{name}_amplitude": session.amplitudes[name]}
    lines = ["\t".join(["trial", *columns])]
    for trial, row in enumerate(zip(*columns.values(), strict=True), 1):
        lines.append("\t".join([str(trial), *(f"{v:.6f}".replace("nan", "n/a") for v in row)]))
    paths[1].write_text("\n".join([*lines, ""]), encoding="utf-8")
    paths[2].write_text(yaml.safe_dump(session.config, sort_keys=False, default_flow_style=None))
    return paths
