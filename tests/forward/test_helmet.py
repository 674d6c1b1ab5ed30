"""Arrays that are not one helmet, and sizes beyond any laboratory's."""

import mne
import numpy as np
import pytest
from helpers import relative_error, with_samples
from scipy.spatial.transform import Rotation

import mne_mssss as ms
from mne_mssss.forward.helmet import is_on_helmet


def locs_of(info):
    return np.array([ch["loc"] for ch in info["chs"]])


def joined(raw, locs, samples):
    """Return a recording with more sensors, named "B0" and so on."""
    info = mne.create_info([f"B{k}" for k in range(len(locs))], 250.0, "mag")
    for ch, loc in zip(info["chs"], locs, strict=True):
        ch.update(loc=loc, coil_type=raw.info["chs"][0]["coil_type"])
    return raw.copy().add_channels([mne.io.RawArray(samples, info)], True)


def triaxial(places):
    axes = [np.roll(np.eye(3), k, axis=0).ravel() for k in range(3)]
    return np.array([np.r_[place, own] for place in places for own in axes])


def back(n_across, n_down):
    across, down = 0.03 * (np.arange(n_across) - n_across / 2), 0.03 * np.arange(n_down)
    return np.array([(x, -0.09, -0.11 - z) for x in across for z in down])


@pytest.mark.parametrize("seed", range(8))
def test_the_helmet_is_found_beside_any_array_on_the_back(seed):
    rng = np.random.default_rng(seed)
    head = locs_of(ms.simulation.make_opm_array("radial", rng.integers(20, 70)))[:, :3]
    places = np.r_[head, back(*rng.integers(2, (6, 14)))]
    places = Rotation.random(None, rng).apply(places) + rng.normal(0, 0.2, 3)
    assert np.flatnonzero(is_on_helmet(places)).tolist() == list(range(len(head)))


@pytest.mark.parametrize("ignore_ref", [None, True])
def test_sensors_on_the_back_keep_their_signal(opm, ignore_ref):
    head = opm.raw.copy().crop(0, 4)
    own = np.random.default_rng(0).normal(0, 1e-12, (45, head.n_times))
    raw = joined(head, triaxial(back(3, 5)), own)
    with pytest.warns(RuntimeWarning, match="B0.* passed through unfiltered"):
        clean = ms.maxwell_filter_extended(raw, method="msss", ignore_ref=ignore_ref)
    np.testing.assert_array_equal(clean.get_data()[120:], own)
    alone = ms.maxwell_filter_extended(head, method="msss").get_data()
    assert relative_error(clean.get_data()[:120], alone) < 1e-9


@pytest.mark.parametrize(
    ("apart", "words"), [(0, "same place"), (0.3, "two heads"), (1.5, "two heads")]
)
def test_two_helmets_are_refused(opm, apart, words):
    locs = locs_of(opm.raw.info) + apart * np.eye(12)[0]
    with pytest.raises(ValueError, match=f"{words}.*each helmet by itself"):
        ms.fit_maxwell_operator(
            joined(opm.raw, locs, opm.raw.get_data()), method="auto"
        )


@pytest.mark.parametrize("radius", [0.18, 0.4, np.inf])
def test_an_array_on_the_abdomen_is_refused(opm, radius):
    grid = np.linspace(-0.09, 0.09, 4)
    places = [(x, y, 0.1 - (x * x + y * y) / 2 / radius) for x in grid for y in grid]
    raw = joined(opm.raw, triaxial(places), opm.raw.get_data()[:48]).pick(
        range(120, 168)
    )
    with raw.info._unlock():
        raw.info["dig"] = None
    with pytest.raises(ValueError, match="round no head"):
        ms.maxwell_filter_extended(raw, method="auto")


def test_sizes_beyond_the_limits_are_refused(opm):
    fast = ms.simulation.make_opm_array("triaxial", 12, sfreq=1e6)
    with pytest.raises(ValueError, match="the limit 100000 Hz"):
        ms.fit_maxwell_operator(mne.io.RawArray(np.ones((36, 9)), fast), method="auto")
    with pytest.raises(ValueError, match="the limit is 4000"):
        ms.fit_maxwell_operator(mne.create_info(4001, 250.0, "mag"), method="msss")
    with pytest.raises(ValueError, match="101 coils, and the limit is 100"):
        ms.locate_head(
            with_samples(opm.raw, opm.raw.get_data()), frequencies=range(1, 102)
        )
