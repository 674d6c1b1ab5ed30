"""Each method against its definition, and every combination of parts."""

from itertools import product

import mne
import numpy as np
import pytest
from helpers import (
    BASES,
    CTF,
    KIT,
    METHODS,
    NEUROMAG_122,
    SOLVERS,
    Known,
    assert_brain_passes,
    declared_rank,
    half_of_the_pairs,
    head_centre,
    matrix_rank,
    may_warn,
    preset,
    projected,
    relative_error,
    score,
    true_rank,
    wandering,
    with_projectors,
    with_samples,
)

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended, metrics
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields


@pytest.mark.slow
@half_of_the_pairs(("method", "array"), METHODS, ["opm", "squid"])
@may_warn(Known.LOSS, Known.BIAS)
def test_rank_survives_saving_and_filtering_twice_is_refused(
    method, array, request, tmp_path
):
    case = request.getfixturevalue(array)
    before = case.raw.copy()
    clean, op = maxwell_filter_extended(
        case.raw, **preset(method, case), return_operator=True
    )
    np.testing.assert_array_equal(case.raw.get_data(), before.get_data())
    assert mne.utils.object_diff(case.raw.info, before.info) == ""
    assert score(case, clean) > case.score(case.raw) + 20
    brain = case.brain.get_data()
    passed, whole = (
        with_samples(case.brain, x)
        for x in (op.matrix @ brain, projected(brain, op.ch_names, clean.info))
    )
    assert relative_error(passed, whole) < 0.4
    clean.save(tmp_path / "clean_raw.fif")
    saved = mne.io.read_raw_fif(tmp_path / "clean_raw.fif")
    assert declared_rank(saved) == true_rank(saved) == true_rank(clean) == op.rank
    for again in (maxwell_filter_extended, mne.preprocessing.maxwell_filter, op.apply):
        with pytest.raises(
            RuntimeError, match=r"already been applied|Projectors cannot"
        ):
            again(saved)


@pytest.mark.slow
@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("solver", SOLVERS)
@may_warn(Known.BIAS, Known.CLOSE_SPACES)
def test_every_basis_and_solver_with_esss_tsss_and_bad_channels(opm, basis, solver):
    raw = opm.raw.copy()
    raw.info["bads"] = raw.ch_names[7:9]
    raw._data[7:9] = np.nan
    near = magnetic_dipole_fields(raw.info, [0.03, 0.11, 0.0], [0, 0, 1])
    raw._data += 3e-11 * near / abs(near).max() * np.sin(2 * np.pi * 7 * raw.times)
    clean = maxwell_filter_extended(
        raw,
        basis=basis,
        solver=solver,
        empty_room=opm.empty_room,
        n_room_components=5,
        st_duration=10,
    )
    assert score(opm, clean) > 0  # the error is smaller than the brain signal
    wave, read = np.sin(2 * np.pi * 7 * raw.times), np.nan_to_num(raw.get_data())
    before, after = (np.linalg.norm(x @ wave) for x in (read, clean.get_data()))
    assert after < 0.02 * before  # no more than the sensors' calibration error
    assert clean.info["bads"] == []
    assert declared_rank(clean) == true_rank(clean)


@pytest.mark.slow
@half_of_the_pairs(("basis", "solver"), BASES, SOLVERS)
@may_warn(Known.NO_BRAIN, Known.BIAS, Known.FEW_SAMPLES, Known.LOSS)
def test_every_basis_and_solver_uses_fine_calibration(vectorview, data, basis, solver):
    """A uniform field, as the calibrated sensors read it, is in the external space."""
    raw = vectorview.pick("meg").crop(0, 0.5)
    table = mne.preprocessing.read_fine_calibration(data / "neuromag/sss_cal_3053.dat")
    direction, field = np.array([0.6, 0, 0.8]), np.zeros(306)
    for name, loc, (term,) in zip(*table.values(), strict=True):
        ex, _, ez = loc[3:].reshape(3, 3) @ direction
        field[raw.ch_names.index(name)] = (
            ez / term if name[-1] == "1" else 100 * term * ex
        )
    scale = np.tile([1, 1, 100], 102)
    op = ms.fit_maxwell_operator(raw, basis=basis, solver=solver, calibration=table)
    plain = ms.fit_maxwell_operator(raw.info)
    outside = scale[:, None] * op.get_patterns(part="external")
    uniform = scale[:, None] * plain.get_patterns(part="external")[:, :3]
    assert metrics.subspace_angles(scale * field, outside)[0] < 0.01
    assert metrics.subspace_angles(scale * field, uniform)[0] > 0.5
    assert_brain_passes(op, raw.info)
    assert np.linalg.norm(scale * (op.matrix @ field)) < 0.1 * np.linalg.norm(
        scale * field
    )


@pytest.mark.slow
# Each basis and each solver meets all three systems, though not in every pairing.
@pytest.mark.parametrize(
    ("basis", "solver", "file"),
    [
        (basis, solver, (CTF, NEUROMAG_122, KIT)[(i + j) % 3])
        for (i, basis), (j, solver) in product(enumerate(BASES), enumerate(SOLVERS))
    ],
)
@may_warn(Known.NO_BRAIN, Known.BIAS, Known.FLAT, Known.SPARSE_HEAD, Known.LOSS)
def test_every_basis_and_solver_on_other_coils(data, file, basis, solver):
    raw = mne.io.read_raw(data / file)
    clean, op = maxwell_filter_extended(
        raw, basis=basis, solver=solver, return_operator=True
    )
    assert np.isfinite(clean.get_data()).all()
    assert_brain_passes(op, raw.info)
    assert declared_rank(clean) == op.rank == matrix_rank(op.matrix, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@may_warn(Known.BIAS, Known.LOSS)
def test_movement_is_undone(method, squid):
    """A dipole that moves with the head comes out as if the head had kept still."""
    raw, centre = squid.empty_room.copy(), head_centre(squid.raw.info)
    raw = with_samples(squid.raw, raw.get_data() * 0.01)
    positions = wandering(raw, 3, seed=3, step=0.003)
    course = 2e-7 * np.sin(2 * np.pi * 9 * raw.times)

    def field(info):
        return current_dipole_fields(
            info, centre + np.array([0.04, 0, 0.03]), [0, 1, 0], centre
        )

    still = field(raw.info) * course
    moving, info = still.copy(), raw.info.copy()
    for row in positions:
        info["dev_head_t"]["trans"][:3, :3] = mne.transforms.quat_to_rot(row[1:4])
        info["dev_head_t"]["trans"][:3, 3] = row[4:7]
        later = np.arange(raw.n_times) >= round(row[0] * raw.info["sfreq"])
        moving[:, later] = field(info) * course[later]
    raw._data += moving
    clean = maxwell_filter_extended(
        raw, **with_projectors(method, squid), head_pos=positions, mc_interp="zero"
    )
    moving, still = (projected(x, raw.ch_names, clean.info) for x in (moving, still))
    assert (
        relative_error(clean.get_data("meg"), still) < relative_error(moving, still) / 3
    )
    np.testing.assert_array_equal(clean.get_data("chpi")[:, -1], positions[-1, 1:])


@pytest.mark.parametrize("method", METHODS)
@may_warn(Known.LOSS, Known.BIAS)
def test_destination(method, squid):
    centre, target = head_centre(squid.raw.info), squid.raw.info.copy()
    target["dev_head_t"]["trans"][:3, 3] += [0.009, -0.012, 0.008]
    here, there = (
        current_dipole_fields(
            info, centre + np.array([0.03, 0.02, 0.04]), [0, 1e-7, 0], centre
        )
        for info in (squid.raw.info, target)
    )
    op = ms.fit_maxwell_operator(
        squid.raw, **with_projectors(method, squid), destination=target["dev_head_t"]
    )
    moved, info = op.matrix @ here, op.apply(squid.raw).info
    here, there = (projected(x, op.ch_names, info) for x in (here, there))
    assert relative_error(moved, there) < relative_error(here, there) / 2.5


@pytest.mark.parametrize("method", METHODS)
@may_warn(Known.BIAS)
def test_parts_sum_to_the_recording(opm, method):
    op = ms.fit_maxwell_operator(opm.raw, **preset(method, opm))
    parts = [
        op.apply(opm.raw, part=x).get_data()
        for x in ("internal", "external", "residual")
    ]
    assert relative_error(sum(parts), opm.raw.get_data()) < 1e-5
    assert relative_error(parts[1], opm.raw.get_data() - opm.brain.get_data()) < 0.1
    rebuilt = op.get_patterns(part="external") @ op.get_moments(
        opm.raw, part="external"
    )
    assert relative_error(rebuilt, parts[1]) < 1e-9
