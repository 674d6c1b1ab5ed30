"""What each basis spans."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    brain_grid,
    declared_rank,
    head_centre,
    may_warn,
    relative_error,
    sphere_forward,
    true_rank,
)

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended, metrics
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields


@pytest.mark.parametrize("method", ["sss", "msss", "spheroidal"])
@pytest.mark.parametrize("ext_basis", ["spherical", "spheroidal"])
def test_uniform_field_goes_and_a_dipole_stays(method, ext_basis):
    info = ms.simulation.make_opm_array()
    op = ms.fit_maxwell_operator(info, method=method, ext_basis=ext_basis)
    uniform = np.array([ch["loc"][9:] for ch in info["chs"]])
    assert np.linalg.norm(op.apply(uniform)) < 1e-10 * np.linalg.norm(uniform)
    centre = head_centre(info)
    dipole = current_dipole_fields(
        info, centre + np.array([0.04, 0, 0.02]), [0, 1, 0], centre
    )
    assert relative_error(op.apply(dipole), dipole) < 0.05


def test_lead_field_basis_spans_the_forward(opm):
    centre = head_centre(opm.raw.info)
    forward = sphere_forward(opm.raw.info, brain_grid(centre)[::40], centre)
    op = ms.fit_maxwell_operator(
        opm.raw.info, basis="leadfield", forward=forward, threshold=1e-5
    )
    assert op.rank == 2 * forward["nsource"]
    assert (
        relative_error(op.apply(forward["sol"]["data"]), forward["sol"]["data"]) < 1e-5
    )


def test_an_order_for_each_origin(opm):
    origins = [[0, 0.01, 0.05], [0.03, 0.01, 0.08]]
    op = ms.fit_maxwell_operator(
        opm.raw.info, method="msss", origin=origins, int_order=[4, 1], threshold=1e-9
    )
    assert op.rank == 24 + 3
    dipole = magnetic_dipole_fields(opm.raw.info, origins[1], [1, 2, 3])
    assert relative_error(op.apply(dipole), dipole) < 1e-8


def test_rank_above_80_is_declared(squid, tmp_path):
    clean = maxwell_filter_extended(squid.raw, method="msss", threshold=0.005)
    clean.save(tmp_path / "clean_raw.fif")
    saved = mne.io.read_raw_fif(tmp_path / "clean_raw.fif")
    assert declared_rank(saved) == true_rank(saved) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "kwargs",
    [
        {"method": "msss"},
        {"method": "msss", "threshold": 0.05},
        {"method": "spheroidal", "n_room_components": 4},
        {"basis": "leadfield", "solver": "foster"},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_channels", [120, 96])
@may_warn(Known.BIAS, Known.CLOSE_SPACES, Known.NOISE_GAIN)
def test_subspace_does_not_depend_on_bad_channels(opm, kwargs, n_channels):
    runs = [opm.raw.copy().pick(range(n_channels)) for _ in range(2)]
    runs[1].info["bads"] = [opm.raw.ch_names[index] for index in (7, 30, 62)]
    if "n_room_components" in kwargs:
        kwargs = kwargs | {"empty_room": opm.empty_room}
    joined = mne.concatenate_raws([maxwell_filter_extended(x, **kwargs) for x in runs])
    assert declared_rank(joined) == true_rank(joined)


@may_warn(Known.NOISE_GAIN)
def test_patterns_that_bad_channels_hide_are_given_up(opm):
    raw = opm.brain.copy()
    raw.info["bads"] = [ch["ch_name"] for ch in raw.info["chs"] if ch["loc"][0] > 0.04]
    with pytest.warns(RuntimeWarning, match="supports only"):
        op = ms.fit_maxwell_operator(raw.info, method="msss")
    whole = ms.fit_maxwell_operator(opm.raw.info, method="msss")
    assert op.rank < whole.rank and op.condition_number < 1000
    assert metrics.subspace_angles(op.get_patterns(), whole.get_patterns()).max() < 1e-4
