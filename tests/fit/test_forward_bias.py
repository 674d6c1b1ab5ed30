"""Source estimates through plain MNE, with a forward model that nobody corrected."""

import re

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
    simulate,
    sphere_forward,
    true_rank,
)
from localisation import dipole_scan

import mne_mssss as ms


@pytest.fixture(scope="module")
def radial():
    return simulate(ms.simulation.make_opm_array("radial", 96), 20)


def scan(case, op, folder, with_projectors=True):
    """Return the mean error in mm and the median amplitude, after a trip to disk."""
    centre = head_centre(case.raw.info)
    grid = centre + (brain_grid(np.zeros(3), 0.015, 0.07))
    grid = grid[
        (grid[:, 2] > centre[2]) & (np.linalg.norm(grid - centre, axis=1) > 0.04)
    ]
    forward = sphere_forward(case.raw.info, grid, centre)
    moments = np.cross(grid - centre, [0.3, 1, 0.2])
    moments *= 1e-8 / np.linalg.norm(moments, axis=1, keepdims=True)
    leads = forward["sol"]["data"].reshape(-1, len(grid), 3)
    fields = op.matrix @ np.einsum("csk,sk->cs", leads, moments)
    clean = mne.io.read_raw_fif(
        op.apply(case.raw).save(folder / "a_raw.fif", overwrite=True)[0]
    )
    rank = {"mag": declared_rank(clean)}
    if not with_projectors:
        clean.del_proj()
    evoked = mne.EvokedArray(fields, clean.info)
    best, sizes = dipole_scan(evoked, forward, mne.compute_raw_covariance(clean), rank)
    return 1e3 * np.linalg.norm(grid[best] - grid, axis=1).mean(), np.median(
        sizes
    ) / 1e-8


@may_warn(Known.LOSS, Known.CORTEX_REMOVED)
@pytest.mark.slow
def test_projectors_on_request_cost_no_rank(radial, tmp_path):
    clean, op = ms.maxwell_filter_extended(
        radial.raw, method="auto", projectors=True, return_operator=True
    )
    assert 0 < len(clean.info["projs"]) <= 16 and not clean.proj
    applied = clean.copy().apply_proj()
    assert {f(x) for f in (declared_rank, true_rank) for x in (clean, applied)} == {
        op.rank
    }
    error, amplitude = scan(radial, op, tmp_path)
    assert error < 1 and amplitude == pytest.approx(1, abs=0.05)
    assert scan(radial, op, tmp_path, with_projectors=False)[1] < 0.92
    op.save(tmp_path / "op.h5")
    assert (
        ms.read_maxwell_operator(tmp_path / "op.h5").apply(radial.raw).info["projs"]
        == clean.info["projs"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [{"method": x} for x in ("foster", "iterative", "auto")]
    + [{"method": "auto", "shrinkage": 1}],
    ids=str,
)
@may_warn(Known.BIAS, Known.LOSS)
def test_projectors_come_only_on_request_and_change_no_sample(arguments):
    raw = simulate(ms.simulation.make_opm_array("radial", 100), 20).raw
    plain, refused, asked = (
        ms.maxwell_filter_extended(raw, **arguments, projectors=x)
        for x in (None, False, True)
    )
    assert asked.info["projs"] and not plain.info["projs"] + refused.info["projs"]
    np.testing.assert_array_equal(asked.get_data(), plain.get_data())
    assert declared_rank(asked) == declared_rank(plain) == true_rank(plain)


def test_projectors_is_a_flag_of_some_methods(radial):
    with pytest.raises(TypeError, match="True or False"):
        ms.maxwell_filter_extended(radial.raw, method="auto", projectors="no")
    with pytest.raises(ValueError, match=r'no meaning.*method="auto"'):
        ms.maxwell_filter_extended(radial.raw, method="msss", projectors=False)


def test_the_default_fits_a_plain_forward_model_on_a_sparse_array(tmp_path):
    case = simulate(ms.simulation.make_opm_array("dual", 36), 20)
    error, amplitude = scan(
        case, ms.fit_maxwell_operator(case.raw, method="auto"), tmp_path
    )
    assert error < 1 and amplitude == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_squids_need_none(squid, tmp_path):
    clean, op = ms.maxwell_filter_extended(
        squid.raw, method="auto", return_operator=True
    )
    patterns = op.get_patterns()
    np.testing.assert_allclose(
        op.matrix @ patterns, patterns, atol=1e-6 * patterns.max()
    )
    assert not clean.info["projs"]
    error, amplitude = scan(squid, op, tmp_path)
    assert error < 1 and amplitude == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ["foster", "iterative"])
def test_published_solvers_state_their_bias(method, tmp_path):
    array = ms.simulation.make_opm_array("triaxial", 40)
    case = simulate(array, 20, interference=1e-12)
    with pytest.warns(RuntimeWarning, match="uncorrected forward model") as caught:
        op = ms.fit_maxwell_operator(case.raw, method=method)
    stated = float(re.search(r"about ([\d.]+) of", str(caught[0].message))[1])
    amplitude = scan(case, op, tmp_path)[1]
    assert amplitude < 0.95 and stated == pytest.approx(amplitude, abs=0.15)


@may_warn(Known.LOSS, "Something went wrong in the data-driven")
def test_amm_needs_projectors_only_with_a_made_up_covariance(radial):
    centre = head_centre(radial.raw.info)
    gain = sphere_forward(radial.raw.info, brain_grid(centre, 0.03), centre)["sol"][
        "data"
    ]

    def misfit(measure, **kwargs):
        out, op = ms.maxwell_filter_extended(
            radial.raw, method="amm", return_operator=True, **kwargs
        )
        whiten = mne.cov.compute_whitener(measure(out), out.info, pca=True)[0]
        return relative_error(whiten @ op.matrix @ gain, whiten @ gain)

    def made_up(raw):
        return mne.make_ad_hoc_cov(raw.info)

    assert misfit(mne.compute_raw_covariance) < 0.02
    assert misfit(made_up, projectors=True) < 0.1 < 0.5 < misfit(made_up)
