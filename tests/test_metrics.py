"""The metrics, on cases with known answers."""

import numpy as np
import pytest

from mne_mssss import metrics


def test_metrics_on_known_cases():
    times = np.arange(1000) / 100
    wave, other = (np.outer([1, 2], np.sin(2 * np.pi * f * times + 1)) for f in (3, 20))
    assert metrics.shielding_factor(wave, wave / 50) == pytest.approx(50)
    shielding = metrics.spectral_shielding_factor(wave, wave / 50 + other, 100, 3)
    assert shielding == pytest.approx(50, 1e-3)
    assert metrics.signal_to_noise(3 * wave, other) == pytest.approx(9)
    assert metrics.reconstruction_noise(wave, 2 * wave) == pytest.approx(2)
    tilted = np.array([[1, 5], [0, 5], [0, 0.0]])
    assert metrics.condition_number(tilted) == pytest.approx(1 + np.sqrt(2))
    assert metrics.subspace_angles([1, 0, 1], tilted)[0] == pytest.approx(45)
    assert metrics.pairwise_angles(tilted)[0, 1] == pytest.approx(np.pi / 4)
    assert metrics.pairwise_angle_norm(np.eye(115)) == pytest.approx(180, abs=0.2)
    with pytest.raises(ValueError, match="do not match"):
        metrics.shielding_factor(wave, wave[:1])
