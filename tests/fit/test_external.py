"""Measured patterns in the external basis."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    head_centre,
    may_warn,
    relative_error,
    score,
    source_gain,
    with_samples,
)

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended
from mne_mssss.simulation import current_dipole_fields


def test_empty_room_in_any_form(opm, tmp_path):
    def clean(room):
        return maxwell_filter_extended(opm.raw, method="esss", empty_room=room)

    expected, room = clean(opm.empty_room), opm.empty_room
    assert opm.score(expected) > opm.score(maxwell_filter_extended(opm.raw)) + 10
    cov = mne.compute_raw_covariance(room, tstep=None)
    room.save(tmp_path / "room é_raw.fif", fmt="double")
    cov.save(tmp_path / "room-cov.fif")
    backwards = room.copy().reorder_channels(room.ch_names[::-1])
    for same in (
        cov,
        tmp_path / "room é_raw.fif",
        str(tmp_path / "room-cov.fif"),
        backwards,
    ):
        assert relative_error(clean(same), expected) < 1e-3
    other = room.copy().resample(100)
    other.info["bads"] = other.ch_names[:2]
    other._data[:2] = 1e-9
    assert opm.score(clean(other)) > opm.score(expected) - 1


def test_esss_is_mnes_with_eight_joint_components(squid):
    projs = mne.compute_proj_raw(
        squid.empty_room.copy().apply_function(lambda x: x - x.mean(), picks="all"),
        n_mag=8,
        n_grad=8,
        meg="combined",
        duration=None,
    )
    expected = mne.preprocessing.maxwell_filter(squid.raw, extended_proj=projs)
    actual = maxwell_filter_extended(
        squid.raw, method="esss", empty_room=squid.empty_room
    )
    assert score(squid, actual) == pytest.approx(squid.score(expected), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sss", "auto"])
def test_patterns_from_the_user_are_removed(opm, method):
    pattern = np.random.default_rng(0).standard_normal(120)
    course = 1e-11 * np.sign(np.sin(2 * np.pi * 1.3 * opm.raw.times))
    raw = with_samples(opm.raw, opm.raw.get_data() + np.outer(pattern, course))
    vector = {"data": pattern[None], "col_names": raw.ch_names, "nrow": 1, "ncol": 120}
    proj = mne.Projection(data=vector | {"row_names": None})
    for given in (pattern, [pattern[:, None]], proj):
        op = ms.fit_maxwell_operator(raw, method=method, ext_patterns=given)
        assert np.linalg.norm(op.apply(pattern)) < 1e-4 * np.linalg.norm(pattern)
        assert source_gain(op, raw.info) > 0.7


@pytest.mark.slow
def test_ica_components_as_patterns(squid):
    ica = mne.preprocessing.ICA(3, random_state=0, max_iter=20)
    ica.fit(squid.empty_room, verbose="error")
    ica.exclude = [1]
    removed = (
        squid.empty_room.get_data() - ica.apply(squid.empty_room.copy()).get_data()
    )
    pattern = np.linalg.svd(removed - removed.mean(1, keepdims=True), False)[0][:, 0]
    plain, extended = (
        ms.fit_maxwell_operator(squid.raw.info, ext_patterns=x) for x in (None, ica)
    )
    assert np.linalg.norm(extended.apply(pattern)) < 1e-6 * np.linalg.norm(
        plain.apply(pattern)
    )
    assert source_gain(extended, squid.raw.info) > 0.7


@may_warn(Known.NOISE_GAIN)
def test_brain_like_pattern_is_warned_of(opm):
    centre = head_centre(opm.raw.info)
    dipole = current_dipole_fields(opm.raw.info, centre + 0.03, [0, 1, -1], centre)
    with pytest.warns(RuntimeWarning, match="from the internal space"):
        ms.fit_maxwell_operator(
            opm.raw.info, ext_patterns=dipole, bad_condition="ignore"
        )
