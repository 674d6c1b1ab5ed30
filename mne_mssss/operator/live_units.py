"""Refusing a stream whose samples are of another size than its unit gives them."""

import numpy as np

from .._utils.types import FloatArray
from ..steps.faults import FaultTest, unexplained

# In T or T/m. The earth's field is under the first, and any sensor's noise is over the
# second from one sample to the next.
_LARGEST, _LEAST_STEP = 1e-3, 1e-17
# Units differ by a thousand at least. So many samples tell their size well enough.
_MOST_RATIO, _N_SAMPLES = 200.0, 32


class StreamUnits:
    """Looks at the first samples of a stream, and compares them with any of the fit."""

    def __init__(self, test: FaultTest | None) -> None:
        self._test = test
        self.reset()

    def reset(self) -> None:
        """Look again."""
        self._first: list[FloatArray] = []

    def _is_wrong(self, samples: FloatArray) -> bool:
        samples = samples[is_read := np.isfinite(samples).all(axis=1)]
        if not samples.size or np.median(np.abs(samples)) > _LARGEST:
            return bool(samples.size)
        if samples.shape[1] < _N_SAMPLES:
            return False
        if (test := self._test) is None:
            return bool(0 < np.median(np.abs(np.diff(samples))) < _LEAST_STEP)
        # What the other channels do not predict is noise, whatever the room does.
        steps = np.zeros((len(test.unit), samples.shape[1] - 1))
        steps[is_read] = np.diff(samples) * test.unit[is_read, np.newaxis]
        lost = np.flatnonzero(~is_read)
        steps[lost] -= unexplained(test.coupling, lost, steps)
        size = np.median(np.abs(test.coupling @ steps)[is_read])
        return bool(size > _MOST_RATIO or 0 < size < 1 / _MOST_RATIO)

    def check(self, data: FloatArray) -> None:
        """Take in the next samples, in SI units, and refuse them if they are not."""
        if not (wanted := _N_SAMPLES - len(self._first)):
            return
        # A stream may begin with a gap.
        is_sent = np.mean(np.isfinite(data) & (data != 0), axis=0) > 0.5
        first = [*self._first, *data[:, np.flatnonzero(is_sent)[:wanted]].T]
        if first and self._is_wrong(samples := np.transpose(first)):
            size = np.median(np.abs(samples[np.isfinite(samples)]))
            raise ValueError(
                f"In the unit that the stream states, its samples are about {size:.0e} "
                "T, and unlike any field that these sensors read. Set each channel's "
                '"unit_mul" in its Info to the power of ten that it sends: -15 for fT, '
                "or -12 for pT."
            )
        self._first = first
