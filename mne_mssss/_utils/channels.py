"""Matching channels by name."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from .types import IntArray


def find_names(wanted: Sequence[str], available: Sequence[str]) -> IntArray:
    """Return where each wanted name is, or -1; "MEG 0113" matches "MEG0113"."""
    exact = {name: index for index, name in enumerate(available)}
    taken = set(wanted)
    loose = {n.replace(" ", ""): i for n, i in exact.items() if n not in taken}
    found = [exact.get(n, loose.get(n.replace(" ", ""), -1)) for n in wanted]
    return np.array(found, int)


def names_where(names: Sequence[str], mask: np.ndarray) -> list[str]:
    """Return the names at which the mask is true."""
    return [name for name, chosen in zip(names, mask, strict=True) if chosen]


def meg_picks(info: mne.Info, references: bool = False) -> IntArray:
    """Return the MEG channels around the head, or the reference sensors.

    ``mne.pick_types`` writes to the info, so threads that share one cannot use it.
    """
    kind = FIFF.FIFFV_REF_MEG_CH if references else FIFF.FIFFV_MEG_CH
    return np.flatnonzero([ch["kind"] == kind for ch in info["chs"]])
