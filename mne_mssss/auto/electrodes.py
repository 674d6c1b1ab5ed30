"""What a recording's EOG and ECG channels have in common with its MEG."""

from contextlib import suppress

import mne
import numpy as np

from .._utils.linalg import orthonormal
from .._utils.types import FloatArray, Span
from ..data.bands import drift_blocks
from ..data.recording import Recording
from ..data.spans import some_of
from ..data.statistics import block_terms

_MOST_BLOCKS = 60  # two minutes, which hold blinks and heartbeats enough


def _without_drifts(recording: Recording, span: Span) -> FloatArray:
    terms, ends = block_terms(span[1] - span[0], recording.sfreq)
    data, drifts = recording.good(*span), terms[:, : ends[0]]
    return data - data @ drifts @ drifts.T


def electrode_patterns(recording: Recording) -> FloatArray:
    """Return the fields that go with the electrodes' signals, at their rms size.

    Drifts are left out, since an electrode's are its own. The filter never needs an
    electrode, so one that is flat or holds no numbers is passed over.
    """
    spans, signals = some_of(drift_blocks(recording), _MOST_BLOCKS), []
    for pick in mne.pick_types(recording.info, eog=True, ecg=True):
        with suppress(ValueError):
            own = recording.of_channels(np.array([pick]))
            if any(np.ptp(own.original.good(*x)) for x in own.original.excerpt()):
                signals.append(np.hstack([_without_drifts(own, x)[0] for x in spans]))
    patterns = np.zeros((len(recording.picks), 0))
    if signals:
        basis = orthonormal(np.transpose(signals), 1e-3)
        parts = np.split(basis, np.cumsum(np.diff(spans))[:-1])
        pairs = zip(spans, parts, strict=True)
        patterns = np.sum([recording.good(*x) @ y for x, y in pairs], axis=0)
        patterns /= np.sqrt(len(basis))
    return patterns
