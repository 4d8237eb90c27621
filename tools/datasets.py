"""Fetch the public recordings that the benchmarks use, and check each against its SHA-256.

They go to the folder that STREAM_REALIGN_DATA names, or else to the user's cache.
"""

import argparse
import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pooch

from tools import DATA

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
}


def registry() -> pooch.Pooch:
    """Return every file by its path under `DATA`, with its checksum and address."""
    lines = CHECKSUMS.read_text("utf-8").splitlines()
    checksums = {name: checksum for checksum, name in (line.split(maxsplit=1) for line in lines)}
    urls = {}
    for name in checksums:
        dataset, file = name.split("/")
        source = SOURCES[dataset]
        parts = [HOST, source.repository, source.revision, source.folder, source.column or file]
        urls[name] = "/".join(filter(None, parts))
    return pooch.create(DATA, base_url="", registry=checksums, urls=urls)


def fetch(dataset: str) -> list[str]:
    """Fetch the files that are missing or damaged, and return what went wrong."""
    files, source, problems = registry(), SOURCES[dataset], []
    download = pooch.HTTPDownloader(timeout=60)

    def convert(url: str, target: str, _: pooch.Pooch) -> None:
        download(url, content := io.BytesIO(), files)
        column = np.loadtxt(io.BytesIO(content.getvalue()))
        with Path(target).open("wb") as file:
            np.save(file, column.astype("<f4"))

    for name in files.registry_files:
        if name.startswith(f"{dataset}/"):
            try:
                files.fetch(name, downloader=convert if source.column else download)
            except (OSError, ValueError) as error:
                problems.append(f"{name} could not be had from {files.get_url(name)}: {error}")
    folder = DATA / dataset
    if folder.is_dir() and not any(folder.iterdir()):  # an empty one would pass for fetched
        folder.rmdir()
    return problems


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
        print(f"The files are in {DATA}, and their checksums are right.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
