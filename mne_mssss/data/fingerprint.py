"""Knowing a recording again, by a few of its samples."""

from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import find_names, meg_names
from .._utils.types import Data, FloatArray, IntArray
from .recording import Recording, as_recording
from .spans import spread_indices

_N_PLACES, _N_CHANNELS = 64, 12
_ROUNDING = 1e-6  # of a channel's largest value, in a file of single precision


class Part(NamedTuple):
    """Where some data lie in a recording, in samples from its first.

    ``starts`` has one entry for a Raw, and one for each epoch that was cut from it.
    """

    starts: IntArray
    length: int
    is_whole: bool


def _pairs(recording: Recording, samples: IntArray) -> FloatArray:
    """Return each of some samples and the next, shape (n_places, n_channels, 2)."""
    return np.array([recording.read(k, k + 2)[recording.picks] for k in samples])


@dataclass(frozen=True)
class Fingerprint:
    """The changes from one sample to the next, at some places of a recording.

    Those survive saving, cropping, epoching and the subtraction of a baseline.
    """

    names: list[str]
    first_samp: int
    n_times: int
    samples: IntArray
    changes: FloatArray
    tolerances: FloatArray

    def _is_at(self, inst: Data, starts: IntArray, length: int) -> bool:
        known = find_names(self.names, inst.ch_names) >= 0
        places = self.samples - starts[:, np.newaxis]
        is_held = (places >= 0) & (places < length - 1)
        held, owners = is_held.any(axis=0), is_held.argmax(axis=0)
        wanted, limits = self.changes[held][:, known], self.tolerances[known]
        if starts.min() < 0 or starts.max() + length > self.n_times:
            return False
        if not np.any(np.abs(wanted) > limits):
            return False
        recording = as_recording(inst, np.array(self.names)[known].tolist(), ())
        samples = (owners * length + self.samples - starts[owners])[held]
        found = np.nan_to_num(np.diff(_pairs(recording, samples))[..., 0])
        # A few channels may have been mended or replaced since.
        return bool(np.all(np.abs(found - wanted) <= limits, axis=0).mean() > 0.5)

    def locate(self, inst: Data) -> Part | None:
        """Return where data lie in the recording, or None if they are of another."""
        count, length = (
            len(inst) if isinstance(inst, mne.BaseEpochs) else 1,
            len(inst.times),
        )
        starts = np.array([getattr(inst, "first_samp", 0)])
        if isinstance(inst, mne.BaseEpochs):
            starts = inst.events[:, 0] + round(inst.tmin * inst.info["sfreq"])
        if count and self._is_at(inst, starts := starts - self.first_samp, length):
            return Part(starts, length, length == self.n_times)
        starts = length * np.arange(count)  # the same samples under other numbers
        is_same = count * length == self.n_times and self._is_at(inst, starts, length)
        return Part(starts, length, True) if is_same else None


def take_fingerprint(inst: Data | mne.Info) -> Fingerprint | None:
    """Return the fingerprint of some data, if they have samples that can be read."""
    if isinstance(inst, mne.Info) or len(inst.times) < 2:
        return None
    names = [x for x in meg_names(inst.info) if x not in inst.info["bads"]]
    names = [names[k] for k in spread_indices(len(names), _N_CHANNELS)]
    try:
        recording = as_recording(inst, names, ())
        samples = spread_indices(recording.n_times - 1, _N_PLACES)
        pairs = _pairs(recording, samples).real
    except ValueError:  # bad input is refused when it is filtered
        return None
    limits = _ROUNDING * np.abs(np.where(np.isfinite(pairs), pairs, 0)).max(axis=(0, 2))
    first = inst.first_samp if isinstance(inst, BaseRaw) else 0
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.diff(pairs)[..., 0])
    return Fingerprint(names, int(first), recording.n_times, samples, changes, limits)
