"""Iterative SSS against its definition."""

import mne
import numpy as np
import pytest
from helpers import Known, declared_rank, may_warn, relative_error, score, simulate

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended


@may_warn(Known.BIAS, Known.CLOSE_SPACES)
def test_iterative_solver_is_the_sweeps_of_the_paper(opm):
    kwargs = {"origin": (0, 0.01, 0.05), "regularize": None, "bad_condition": "ignore"}
    basis = mne.preprocessing.compute_maxwell_basis(opm.raw.info, **kwargs)[0]
    basis = basis / np.linalg.norm(basis, axis=0)
    degrees = np.concatenate([[k] * (2 * k + 1) for k in [*range(1, 9), 1, 2, 3]])
    samples = opm.raw.get_data(stop=20)
    moments = np.zeros((95, 20))
    for _ in range(10):
        for degree in range(1, 9):
            own = degrees == degree
            rest = samples - basis[:, ~own] @ moments[~own]
            moments[own] = np.linalg.lstsq(basis[:, own], rest, rcond=None)[0]
    op = ms.fit_maxwell_operator(opm.raw.info, method="iterative", **kwargs)
    assert relative_error(op.apply(samples), basis[:, :80] @ moments[:80]) < 1e-6


@may_warn(Known.BIAS, Known.CLOSE_SPACES)
def test_iterative_solver_with_fewer_channels_than_components():
    case = simulate(ms.simulation.make_opm_array("triaxial", 25), 4)
    clean = maxwell_filter_extended(
        case.raw, method="iterative", int_order=8, ext_order=3
    )
    assert score(case, clean) > case.score(case.raw) + 15
    assert declared_rank(clean) <= 75
    with pytest.raises(ValueError, match="95 components, more than the 75"):
        maxwell_filter_extended(case.raw, int_order=8, ext_order=3)
