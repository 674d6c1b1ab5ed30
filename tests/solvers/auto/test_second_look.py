"""What comes and goes with a loud artefact is part of it; what does not is kept."""

import numpy as np
import pytest

from mne_mssss.solvers.auto.second_look import follows

SFREQ, TIMES = 200.0, np.arange(12000) / 200


def bursts(centres, width):
    return np.exp(-0.5 * ((TIMES - np.c_[centres]) / width) ** 2).sum(axis=0)


@pytest.mark.parametrize("seed", range(5))
def test_residue_follows_and_brain_does_not(seed):
    rng = np.random.default_rng(seed)
    first, second, *noise = rng.standard_normal((7, len(TIMES)))
    loud = np.array([first * (0.1 + bursts([8, 27, 44], 0.8)), second])
    waveforms = {
        "a higher term": (loud[0] ** 3, True),
        "ongoing activity": (0 * TIMES, False),
        "a rhythm": (np.sin(60 * TIMES) * bursts(rng.uniform(0, 60, 15), 1), False),
        "spikes, one in a burst": (10 * bursts([15, 27, 52], 0.03), False),
        "a slight rise": (0.1 * loud[0], False),
    }
    values, expected = zip(*waveforms.values(), strict=True)
    found = follows(np.array(values) + 0.2 * np.array(noise), loud, SFREQ)
    assert tuple(found) == expected


@pytest.mark.parametrize(("count", "n_times"), [(0, 12000), (1, 30), (1, 400)])
def test_nothing_follows_without_evidence(count, n_times):
    values = np.random.default_rng(0).standard_normal((1, n_times)) ** 3
    assert not follows(values, values[:count], SFREQ).any()
