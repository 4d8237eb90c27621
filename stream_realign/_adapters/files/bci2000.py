"""BCI2000 .dat files, versions 1.0 and 1.1: a text header, then samples with state vectors."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from stream_realign._acquisition.channels.selection import unique_names
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._limits import MAX_CHANNELS
from stream_realign._recording import Recording
from stream_realign._validation import listing, suggestion
from stream_realign.config import Markers

_FORMATS = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_EVENT_STATES = ("StimulusCode", "StimulusType", "TargetCode", "ResultCode", "Feedback")
_SCALES = {"": 1.0, "hz": 1.0, "khz": 1e3, "muv": 1.0, "uv": 1.0, "mv": 1e3, "v": 1e6, "nv": 1e-3}


def read_bci2000(path: Path, markers: Markers) -> Recording:
    """Read a file. A state that turns to a value other than 0 is the marker `State=value`."""
    size = path.stat().st_size
    with path.open("rb") as file:
        meta = dict(re.findall(r"(\w+)= *(\w+)", file.readline(400).decode("latin-1")))
        try:
            start, channels = int(meta["HeaderLen"]), int(meta["SourceCh"])
            vector, kind = int(meta["StatevectorLen"]), _FORMATS[meta.get("DataFormat", "int16")]
        except (KeyError, ValueError):
            raise UserError(f"{path} does not begin with a BCI2000 header.") from None
        if not (0 < channels <= MAX_CHANNELS and 0 < vector < 2**16 and start < size):
            raise UserError(f"{path}: its BCI2000 header is damaged, or no samples follow it.")
        file.seek(0)
        header = file.read(start).decode("latin-1")
    row = np.dtype([("signal", kind, (channels,)), ("states", "u1", (vector,))])
    count, left_over = divmod(size - start, row.itemsize)
    if not count:
        raise UserError(f"{path} holds no samples.")
    rows = np.memmap(path, row, "r", start, (count,))
    rate = float(_numbers(header, "SamplingRate", 1, path)[0])
    if not rate > 0:
        raise UserError(f"{path}: its header gives no SamplingRate.")
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.array(rows["signal"], np.float32)
        samples -= np.nan_to_num(_numbers(header, "SourceChOffset", channels, path))
        samples *= np.nan_to_num(_numbers(header, "SourceChGain", channels, path), nan=1)
    return Recording(
        samples=samples,
        stamps=np.arange(count) / rate,
        rate=rate,
        channels=unique_names(
            [unquote(n) for n in _values(header, "ChannelNames")[:channels]], channels
        ),
        markers=[
            (i / rate, label) for i, label in _events(header, rows["states"], markers.states, path)
        ],
        unit="uV",
        name=path.stem,
        notes=[f"{path.name} is cut short; its {count} whole samples are used"]
        if left_over
        else [],
    )


def _values(header: str, name: str) -> list[str]:
    """Return the words of a parameter's value. A list's first word, or braces, give its length."""
    found = re.search(rf"^\S+ (\S+) {name}= *(.*?)(//|$)", header, re.MULTILINE)
    if not found:
        return []
    if not found[1].endswith("list"):
        return found[2].split()[:1]
    length, _, rest = re.sub(r"^\{(.*?)\}", lambda m: str(len(m[1].split())), found[2]).partition(
        " "
    )
    return rest.split()[: int(length) if re.fullmatch(r"[0-9]{1,6}", length) else 0]


def _numbers(header: str, name: str, count: int, path: Path) -> Array:
    """Return a parameter's numbers in Hz or microvolts, NaN for those that are absent or `auto`."""
    numbers = np.full(count, np.nan)
    for i, word in enumerate(_values(header, name)[:count]):
        parts = re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)([a-z]*)", word.lower())
        if parts and parts[2] in _SCALES:
            numbers[i] = float(parts[1]) * _SCALES[parts[2]]
        elif word != "auto":
            raise UserError(f"{path}: the parameter {name} holds {word[:40]!r}, not a number.")
    return numbers


def _events(
    header: str, vectors: Array, wanted: list[str] | None, path: Path
) -> list[tuple[int, str]]:
    definitions = re.findall(r"^(\w+) (\d{1,2}) \d+ (\d{1,5}) (\d)\s*$", header, re.MULTILINE)
    places = {name: (int(bits), 8 * int(byte) + int(bit)) for name, bits, byte, bit in definitions}

    def state(name: str) -> Array:
        bits, first = places[name]
        if bits > 62 or first + bits > 8 * vectors.shape[1]:
            raise UserError(f"{path}: the state {name} lies outside the state vector.")
        values = np.zeros(len(vectors), np.int64)
        for k, position in enumerate(range(first, first + bits)):
            values |= ((vectors[:, position // 8] >> position % 8) & 1).astype(np.int64) << k
        return values

    events = []
    for name in wanted or [name for name in _EVENT_STATES if name in places]:
        if name not in places:
            raise UserError(
                f"markers.states: {path.name} has no state {name!r}.{suggestion(name, places)} "
                f"Its states are: {listing(places)}."
            )
        values = state(name)
        new = np.diff(values) != 0
        if name in ("StimulusCode", "StimulusType") and "StimulusCode" in places:
            codes = state("StimulusCode")
            values *= codes > 0  # the type means something only while a stimulus is on
            new |= np.diff(codes) != 0
            if "StimulusBegin" in places:
                new[_repeats(codes, state("StimulusBegin"))] = True
        changes = np.flatnonzero(new & (values[1:] != 0)) + 1
        events += [(int(i), f"{name}={values[i]}") for i in changes]
    return sorted(events, key=lambda event: event[0])


def _repeats(codes: Array, begin: Array) -> Array:
    """Return the sample before each stimulus that follows an equal one without a pause."""
    rises = np.flatnonzero(np.diff(begin > 0, prepend=False) & (begin > 0))
    stretch = np.cumsum(np.diff(codes, prepend=codes[0]) != 0)[rises]
    return rises[1:][np.diff(stretch) == 0] - 1
