"""What people do next works after every method, as it does after MNE's filter."""

import mne
import numpy as np
import pytest
from helpers import (
    METHODS,
    Known,
    epochs_of,
    may_warn,
    preset,
    relative_error,
    simulate,
)

import mne_mssss as ms

# A radial array is where a filter would most like to add projectors.
pytestmark = may_warn(
    Known.BIAS, Known.LOSS, Known.LOW_ORDER, Known.NOISE_GAIN, Known.CLOSE_SPACES
)


@pytest.fixture(scope="module")
def visits():
    array = ms.simulation.make_opm_array("radial", 64)
    return [simulate(array, 12, interference=2e-12, seed=seed) for seed in (1, 2)]


@pytest.fixture(scope="module", params=METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def sessions(visits, method):
    return [ms.maxwell_filter_extended(x.raw, **preset(method, x)) for x in visits]


def samples_in(epochs, raw):
    """Return the stretches of a Raw that some epochs cover."""
    starts = epochs.events[:, 0] + round(epochs.tmin * raw.info["sfreq"])
    data = raw.get_data(epochs.ch_names)
    return np.array([data[:, x : x + len(epochs.times)] for x in starts])


def test_no_method_adds_projectors_unasked(sessions):
    assert not sessions[0].info["projs"]


@pytest.mark.parametrize("count", [1, 20, 64])
def test_epochs_of_any_channels_hold_the_raws_samples(sessions, method, count):
    raw = sessions[0]
    epochs = epochs_of(raw, picks=raw.ch_names[:count], baseline=None, preload=True)
    assert relative_error(epochs.get_data(), samples_in(epochs, raw)) < 1e-6


def test_an_ica_of_the_raw_cleans_the_epochs_alike(sessions):
    raw = sessions[0].copy().filter(1, 40)
    ica = mne.preprocessing.ICA(10, method="infomax", max_iter=20, random_state=0)
    ica.fit(raw, decim=3).exclude = [0]
    epochs = epochs_of(raw, baseline=None, preload=True)
    cleaned = ica.apply(epochs.copy()).get_data()
    assert relative_error(cleaned, epochs.get_data()) > 0.05
    assert relative_error(cleaned, samples_in(epochs, ica.apply(raw))) < 1e-5


def test_interpolating_a_channel_leaves_the_others(sessions, method):
    raw = sessions[0].copy()
    raw.info["bads"] = raw.ch_names[:1]
    epochs = epochs_of(raw, baseline=None, preload=True).interpolate_bads()
    mended, expected = epochs.get_data(), samples_in(epochs, raw)
    assert relative_error(mended[:, 1:], expected[:, 1:]) < 1e-6
    assert np.corrcoef(mended[:, 0].ravel(), expected[:, 0].ravel())[0, 1] > 0.5


def test_sessions_can_be_joined(sessions):
    joined = mne.concatenate_raws([raw.copy() for raw in sessions])
    epochs = epochs_of(joined, baseline=None, preload=True)
    assert relative_error(epochs.get_data(), samples_in(epochs, joined)) < 1e-6


def test_a_grand_average_is_the_mean_of_the_sessions(sessions):
    epochs = [epochs_of(raw, baseline=None, preload=True) for raw in sessions]
    grand = mne.grand_average([x.average() for x in epochs]).apply_proj()
    expected = np.mean(list(map(samples_in, epochs, sessions)), axis=(0, 1))
    assert relative_error(grand.data, expected) < 1e-6
