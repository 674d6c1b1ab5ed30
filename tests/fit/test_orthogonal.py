"""Adaptive multipole models."""

import mne
import numpy as np
import pytest
from helpers import Known, head_centre, may_warn, relative_error, sphere_forward
from scoreboard import hazards

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended
from mne_mssss.simulation import current_dipole_fields


@pytest.mark.parametrize("axes", ["radial", "triaxial"])
@may_warn(Known.LOSS)
def test_amm_is_the_two_orthogonal_projections(axes):
    info = ms.simulation.make_opm_array(axes, 128)
    op = ms.fit_maxwell_operator(info, method="amm")
    matrix = op.matrix
    assert op.rank == 99 and np.trace(matrix) == pytest.approx(99)
    assert relative_error(matrix @ matrix, matrix) < 1e-8
    assert relative_error(matrix.T, matrix) < 1e-8
    # Spheroidal harmonics of order 2 span the same fields as MNE's spherical ones.
    hfc = np.vstack(
        [x["data"]["data"] for x in mne.preprocessing.compute_proj_hfc(info, 2)]
    )
    outside = np.linalg.qr(hfc.T)[0]
    assert np.linalg.norm(matrix @ outside) < 1e-6
    centre = head_centre(info)
    dipoles = current_dipole_fields(info, centre + 0.03 * np.eye(3), [1, 2, 3], centre)
    expected = dipoles - outside @ (outside.T @ dipoles)
    assert relative_error(matrix @ dipoles, expected) < 0.02


@pytest.mark.parametrize("array", ["opm", "squid"])
@may_warn(Known.LOSS)
def test_mne_corrects_the_forward_by_itself(array, request, tmp_path):
    raw = request.getfixturevalue(array).raw.copy()
    raw.info["bads"] = raw.ch_names[4:6]
    clean, op = maxwell_filter_extended(raw, method="amm", return_operator=True)
    saved = mne.io.read_raw(clean.save(tmp_path / "a_raw.fif")[0], preload=True)
    assert relative_error(saved.copy().apply_proj(), clean) < 1e-4
    centre = head_centre(raw.info)
    forward = sphere_forward(saved.info, centre + 0.035 * np.eye(3), centre)
    cov = mne.compute_raw_covariance(saved, rank="info")
    whitener = mne.cov.compute_whitener(cov, saved.info, rank="info")[0]
    plain, corrected = (
        whitener @ x["sol"]["data"] for x in (forward, op.apply(forward))
    )
    assert relative_error(plain, corrected) < 0.02
    assert (
        relative_error(op.apply(forward)["sol"]["data"], forward["sol"]["data"]) > 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "peer"), [("cerca_adult_L", 4.3), ("fieldline_beta2", 0.8)]
)
@may_warn(Known.LOSS)
def test_amm_scores_as_osl_dynamics_does(array, peer):
    visit = hazards.make_visit(array, "calm", seed=0)
    clean = maxwell_filter_extended(visit.raw, method="amm", st_duration=10)
    assert visit.score(clean.get_data()) > peer - 0.5
