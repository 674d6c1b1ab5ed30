"""Real recordings for the tests and benchmarks: from a local copy, or downloaded."""

import os
import unittest
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

from mne_mssss import datasets

_BESIDE = Path(__file__).resolve().parents[2] / "shared" / "data"


class MissingData(unittest.SkipTest):
    """A file is not to be had. A test that meets this is skipped."""


@cache
def _fetched(name):
    try:
        return datasets.fetch(name)
    except (OSError, ValueError):
        return None


@dataclass(frozen=True)
class Folder:
    """Stands for a folder of real data; ``folder / name`` finds a file in it."""

    prefix: PurePosixPath

    def __truediv__(self, name):
        path = self.prefix / name
        if not path.suffix:
            return Folder(path)
        local = Path(os.environ.get("MNE_MSSSS_DATA") or _BESIDE, path)
        if found := local if local.is_file() else _fetched(str(path)):
            return found
        raise MissingData(
            f"{path} is not at hand. Set MNE_MSSSS_DATA to a folder that has it."
        )


DATA = Folder(PurePosixPath())


@contextmanager
def unless_missing(label):
    """Say that something lacks its data, and go on."""
    try:
        yield
    except MissingData as error:
        print(f"{label}: not run, since {error}", flush=True)
