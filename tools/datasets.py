"""Fetch the public recordings that the benchmarks use, and check each of them.

They go to the folder that STREAM_REALIGN_DATA names, or else to the user's cache.
"""

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import mne
import numpy as np
import pooch

from tools import DATA, conversions

HOST = "https://raw.githubusercontent.com"
CHECKSUMS = Path(__file__).with_suffix(".sha256")  # as `sha256sum` writes them


@dataclass(frozen=True)
class Source:
    """Where a dataset lies on GitHub. The licence is that of the repository."""

    repository: str
    folder: str
    credit: str
    licence: str = "none stated"
    revision: str = "HEAD"
    column: str = ""  # a CSV file there, if the data has to be converted from one

    def url(self, file: str) -> str:
        path = "/".join(filter(None, [self.repository, self.revision, self.folder, file]))
        return f"{HOST}/{quote(path)}"


SOURCES = {
    "eeglab-tutorial": Source("sccn/eeglab", "sample_data", "the EEGLAB project"),
    "bci2000": Source("kaysoky/NeuralSystemsBCI2000", "data/samplefiles", "the BCI2000 project"),
    "muse-p300": Source(
        "NeuroTechX/eeg-notebooks_v0.1",
        "data/visual/P300/subject1/session1",
        "A. Barachant",
        "BSD-3-Clause",
        revision="6ac0de5cf8f2a3a2bca047b84f09dc9417c45564",  # a later commit moves the folder
    ),
    "speller-gtec": Source(
        "FrandyRUC/Hackathon-23Spring-P300-Speller-DA", "p300_datasets", "g.tec", "MIT"
    ),
    "speller-bnci": Source("djangraw/BCIs-S24", "P300Data", "Guger et al. (2009)", "MIT"),
    "speller-competition": Source(
        "RezaSaadatyar/P300-based-EEG-signal-processing",
        "Data",
        "BCI Competition II, data set IIb",
        "MIT",
    ),
    "photodiode": Source("lnadi17/event-related-potentials", "data/sensor", "lnadi17", "GPL-3.0"),
    "ecog-background": Source(
        "mayabarlevy/miniProject2",
        "",
        "shared by mayabarlevy",
        column="brain_data_channel_one.csv",
    ),
    "ecog-gripforce": Source(
        "neuromodulation/py_neuromodulation",
        "py_neuromodulation/data/sub-testsub/ses-EphysMedOff/ieeg",
        "the py_neuromodulation project",
        "MIT",
    ),
    "lfp-monkey-v1": Source("supratimray/SpectralAnalysisCodes", "", "S. Chandran and S. Ray"),
    "lfp-utah": Source(
        "supratimray/GammaLengthProjectCodes",
        "data/alpa/Microelectrode/120316/GRF_001/segmentedData/LFP",
        "S. Ray's laboratory",
    ),
    "seeg-reach": Source(
        "EtienneCmb/tensorpac", "examples/pac", "Combrisson et al. (2017)", "BSD-3-Clause"
    ),
    "mep": Source(
        "NeuromodulationUEF/MEPFeatX", "reference/data", "the MEPFeatX project", "BSD-3-Clause"
    ),
    "children": Source(
        "NEUROINFORMATICS-GROUP-FAV-KIV-ZCU/guess_the_number",
        "data/numbers",
        "Moucek et al. (2017)",
    ),
    "feedback": Source(
        "ZofiaSamsel/P300_speller_machine_learning_classification",
        "FIFY",
        "BCI Challenge at NER 2015",
        revision="4dad58461c7d527c5b8b6f3886ae3d934d10274e",
    ),
    "speller-panel": Source("Kh-Shaabani/Real-time-P300-BCI", "", "shared by Kh-Shaabani"),
    "ecog-fingers": Source(
        "rdgao/COGS118C", "Assignments/project_data/ECoG_human", "K. Miller's library", "MIT"
    ),
}


def registry() -> pooch.Pooch:
    """Return every file by its path under `DATA`, with its checksum and address."""
    lines = CHECKSUMS.read_text("utf-8").splitlines()
    checksums = {name: checksum for checksum, name in (line.split(maxsplit=1) for line in lines)}
    urls = {}
    for name in checksums:
        dataset, file = name.split("/")
        urls[name] = SOURCES[dataset].url(SOURCES[dataset].column or file)
    return pooch.create(DATA, base_url="", registry=checksums, urls=urls)


def fetch(dataset: str) -> list[str]:
    """Fetch the files that are missing or damaged, and return what went wrong."""
    files, source, problems = registry(), SOURCES[dataset], []
    download = pooch.HTTPDownloader(timeout=60)

    def read(url: str) -> bytes:
        download(url, content := io.BytesIO(), files)
        return content.getvalue()

    def convert(url: str, target: str, _: pooch.Pooch) -> None:
        column = np.loadtxt(io.BytesIO(read(url)))
        with Path(target).open("wb") as file:
            np.save(file, column.astype("<f4"))

    for name in (n for n in [*files.registry, *conversions.FILES] if n.startswith(f"{dataset}/")):
        made = conversions.FILES.get(name)
        try:
            if made:
                _make(DATA / name, made, lambda file: read(source.url(file)))
            else:
                files.fetch(name, downloader=convert if source.column else download)
        except Exception as error:  # a file that has changed can fail a reader in any way
            url = source.url(made.source) if made else files.get_url(name)
            problems.append(f"{name} could not be had from {url}: {error!r}")
    folder = DATA / dataset
    if folder.is_dir() and not any(folder.iterdir()):  # an empty one would pass for fetched
        folder.rmdir()
    return problems


def _make(path: Path, made: conversions.Converted, read: conversions.Read) -> None:
    with suppress(Exception):  # it is missing or damaged
        read_fif = mne.read_epochs if path.name.endswith("-epo.fif") else mne.io.read_raw_fif
        kept = read_fif(path, preload=True, verbose="error")
        if conversions.fingerprint(kept) == made.fingerprint:
            return
    raw = made.convert(read, made.source)
    if conversions.fingerprint(raw) != made.fingerprint:
        raise ValueError("its channels or events are not those that the figures were measured on")
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, overwrite=True, verbose="error")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", help=f"all by default: {', '.join(SOURCES)}")
    wanted = parser.parse_args(arguments).datasets or list(SOURCES)
    if unknown := [name for name in wanted if name not in SOURCES]:
        parser.error(f"there is no dataset {unknown[0]!r}. Choose from {', '.join(SOURCES)}.")
    pooch.get_logger().setLevel("WARNING")
    failed = False
    for dataset in wanted:
        source = SOURCES[dataset]
        print(f"{dataset}: {source.credit}; {source.repository}, licence: {source.licence}")
        for problem in fetch(dataset):
            failed = True
            print(f"  {problem}", file=sys.stderr)
    if failed:
        cure = f"If a file has moved, find it in its repository and put it under {DATA}"
        print(f"Some files are missing. Check the network and run this again. {cure}.")
    else:
        print(f"The files are in {DATA}, and have passed their checks.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
