"""How much of a filter's output cannot be brain signal.

With no truth at hand, the brain signal is estimated as well as we can: by the learned
filter with the least error. Since that may be the filter under test, its dominant
components must also be the fields of a few dipoles, of a size that cortex can have.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import eigh_descending
from .._utils.types import FloatArray

# A component is dominant if it outweighs all but this many together.
_N_LEADING = 6
# A sphere misses a real head's fields by up to this share of their power.
_N_DIPOLES, _MISFIT = 3, 0.25
_LARGEST_MOMENT = 3e-6  # A m


def _is_cortical(pattern: FloatArray, leads: FloatArray) -> bool:
    """Tell whether a few dipoles explain a pattern at its rms size."""
    strongest = np.quantile(np.sum(leads**2, axis=0), 0.9)
    if pattern @ pattern > _LARGEST_MOMENT**2 * strongest:
        return False
    # The third direction, along the radius, has no field.
    spans = np.linalg.svd(leads.T.reshape(-1, 3, len(leads)), False)[2][:, :2]
    chosen, left = np.zeros((len(leads), 0)), pattern
    for _ in range(_N_DIPOLES):
        chosen = np.c_[chosen, spans[np.sum((spans @ left) ** 2, axis=1).argmax()].T]
        left = pattern - chosen @ np.linalg.lstsq(chosen, pattern, rcond=None)[0]
    return bool(left @ left < _MISFIT * (pattern @ pattern))


@dataclass(frozen=True)
class BrainEstimate:
    """The brain signal of a sample.

    Attributes
    ----------
    signal : array, shape (n_channels, n_cosines)
    noise : float
        The energy of the sensor noise within it.
    """

    signal: FloatArray
    noise: float

    def plausible(self, leads: FloatArray, n_times: float) -> "BrainEstimate":
        """Return it without the dominant components that no brain would make."""
        powers, patterns = eigh_descending(self.signal @ self.signal.T / n_times)
        signal = self.signal
        for power, pattern in zip(powers[:_N_LEADING], patterns.T, strict=False):
            is_dominant = power > 2 * powers[_N_LEADING:].sum() > 0
            if is_dominant and not _is_cortical(np.sqrt(power) * pattern, leads):
                signal = signal - np.outer(pattern, pattern @ signal)
        return BrainEstimate(signal, self.noise)

    def compared(self, output: FloatArray) -> tuple[float, float]:
        """Return the share of it that an output keeps, and the rest's relative rms."""
        if not (energy := np.sum(self.signal**2)):
            return np.nan, np.nan
        gain = np.clip(np.sum(output * self.signal) / energy, 0, 1)
        rest = np.sum((output - gain * self.signal) ** 2) + gain**2 * self.noise
        return float(gain), float(np.sqrt(rest / energy))
