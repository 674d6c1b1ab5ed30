import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_mssss.data.bands import high_band, low_band
from mne_mssss.data.recording import open_recording


def recording_of(samples, sfreq, annotations=None):
    raw = mne.io.RawArray(samples, mne.create_info(len(samples), sfreq, "mag"))
    return open_recording(raw.set_annotations(annotations), raw.ch_names)


@pytest.mark.parametrize("sfreq", [400, 600.615, 1000, 5000])
def test_tones_fall_on_their_own_side(sfreq):
    times = np.arange(round(8 * sfreq)) / sfreq
    tones = np.sin(2 * np.pi * np.outer([3, 80, 180], times))
    whole = recording_of(tones, sfreq)
    low, high = low_band(whole, 125), high_band(whole, 125)
    assert 250 <= low.sfreq < 500
    expected = tones[:, :: round(sfreq / low.sfreq)] * [[1], [1], [0]]
    np.testing.assert_allclose(
        low.good(0, low.n_times)[:, 20:-20], expected[:, 20:-20], atol=1e-3
    )
    sizes = np.sqrt(2) * high.good(0, high.n_times).std(axis=1)
    np.testing.assert_allclose(sizes, [0, 0, 1], atol=0.04)


@given(st.integers(0, 248), st.integers(1, 250))
def test_any_stretch_is_that_of_the_whole(start, length):
    low = low_band(
        recording_of(np.random.default_rng(0).normal(size=(2, 997)), 1000), 125
    )
    stop = min(start + length, low.n_times)
    np.testing.assert_allclose(
        low.good(start, stop), low.good(0, low.n_times)[:, start:stop], atol=1e-12
    )


def test_nothing_leaks_out_of_a_bad_stretch():
    samples = np.ones((2, 3000))
    samples[:, 1001:1500] = 1e9
    low = low_band(
        recording_of(samples, 1000, mne.Annotations(1.001, 0.499, "BAD")), 125
    )
    assert low.clean == [(0, 251), (375, 750)]
    for span in low.clean:
        np.testing.assert_allclose(low.good(*span), 1, atol=1e-9)


def test_slow_recordings_are_left_whole():
    whole = recording_of(np.ones((2, 600)), 300)
    assert low_band(whole, 125) is whole and high_band(whole, 125) is None
