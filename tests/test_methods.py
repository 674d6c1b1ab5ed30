"""Each method against its definition, and every combination of parts."""

import mne
import numpy as np
import pytest
from helpers import (
    METHODS,
    Known,
    brain_grid,
    declared_rank,
    head_centre,
    matrix_rank,
    may_warn,
    preset,
    relative_error,
    simulate,
    sphere_forward,
    true_rank,
    wandering,
    with_samples,
)

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended, metrics
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields

BASES = ["spherical", "multi", "spheroidal", "leadfield"]
SOLVERS = ["pinv", "iterative", "foster", "learned"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("array", ["opm", "squid"])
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
    assert case.score(clean) > case.score(case.raw) + 20
    clean.save(tmp_path / "clean_raw.fif")
    saved = mne.io.read_raw_fif(tmp_path / "clean_raw.fif")
    assert declared_rank(saved) == true_rank(saved) == true_rank(clean) == op.rank
    for again in (maxwell_filter_extended, mne.preprocessing.maxwell_filter, op.apply):
        with pytest.raises(RuntimeError, match="already been applied"):
            again(saved)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("solver", SOLVERS)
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
    assert opm.score(clean) > 2
    assert clean.info["bads"] == []
    assert declared_rank(clean) == true_rank(clean)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("solver", SOLVERS)
@may_warn(Known.FEW_SAMPLES, Known.WEAK_BRAIN)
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
    calibrated, nominal = (
        metrics.subspace_angles(scale * field, scale[:, None] * patterns[:, :3])[0]
        for patterns in (x.get_patterns(part="external") for x in (op, plain))
    )
    assert calibrated < 0.01 < 0.5 < nominal
    assert np.linalg.norm(scale * (op.matrix @ field)) < 0.1 * np.linalg.norm(
        scale * field
    )


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "file",
    [
        "testdata_ctf_short_discontinuous.ds_raw.fif",
        "neuromag122_test_file-raw.fif",
        "Example_PQA160C_1001-export_anonymyze.con",
    ],
)
@may_warn(Known.FLAT, Known.SPARSE_HEAD, Known.WEAK_BRAIN)
def test_every_basis_and_solver_on_other_coils(data, file, basis, solver):
    raw = mne.io.read_raw(data / "other_systems" / file)
    clean, op = maxwell_filter_extended(
        raw, basis=basis, solver=solver, return_operator=True
    )
    assert np.isfinite(clean.get_data()).all()
    assert declared_rank(clean) == op.rank == matrix_rank(op.matrix, rtol=1e-9)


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


@pytest.mark.parametrize("method", METHODS)
@may_warn(Known.WEAK_BRAIN)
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
        raw, **preset(method, squid), head_pos=positions, mc_interp="zero"
    )
    assert (
        relative_error(clean.get_data("meg"), still) < relative_error(moving, still) / 3
    )
    np.testing.assert_array_equal(clean.get_data("chpi")[:, -1], positions[-1, 1:])


@pytest.mark.parametrize("method", METHODS)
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
        squid.raw, **preset(method, squid), destination=target["dev_head_t"]
    )
    assert relative_error(op.matrix @ here, there) < relative_error(here, there) / 2.5


@may_warn(Known.CLOSE_SPACES)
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


@may_warn(Known.CLOSE_SPACES)
def test_iterative_solver_with_fewer_channels_than_components():
    case = simulate(ms.simulation.make_opm_array("triaxial", 25), 4)
    clean = maxwell_filter_extended(
        case.raw, method="iterative", int_order=8, ext_order=3
    )
    assert case.score(clean) > case.score(case.raw) + 15
    assert declared_rank(clean) <= 75
    with pytest.raises(ValueError, match="95 components, more than the 75"):
        maxwell_filter_extended(case.raw, int_order=8, ext_order=3)


@pytest.mark.parametrize("ext_order", [0, 3])
@pytest.mark.parametrize("diagonal", [False, True])
def test_foster_is_equations_4_13_to_4_17(squid, ext_order, diagonal):
    raw = with_samples(squid.raw, squid.brain.get_data() + 1e-12)
    rng = np.random.default_rng(0)
    scale = np.where(np.array(raw.get_channel_types()) == "mag", 100.0, 1.0)[:, None]
    mixing = 3e-12 * (np.eye(306) + rng.normal(0, 0.03, (306, 306))) / scale
    raw._data += mixing @ rng.standard_normal(raw._data.shape)
    cov = mne.Covariance(mixing @ mixing.T, raw.ch_names, [], [], 1000)
    basis, inverse, _, n_in = mne.preprocessing.compute_maxwell_basis(
        raw.info, ext_order=ext_order
    )
    x = inverse @ raw.get_data()
    noise = np.diag(np.diag(cov.data)) if diagonal else cov.data
    s, mean = scale * basis, x.mean(axis=1, keepdims=True)
    b = np.cov(x) @ s.T @ np.linalg.inv(s @ np.cov(x) @ s.T + scale * noise * scale.T)
    expected = (
        basis[:, :n_in] @ (b @ (scale * raw.get_data()) + mean - b @ s @ mean)[:n_in]
    )
    clean = maxwell_filter_extended(
        raw, method="foster", noise_cov=cov, noise_diag=diagonal, ext_order=ext_order
    )
    assert relative_error(clean.get_data(), expected) < 1e-6


def test_minimum_information_form_is_tikhonov(opm):
    basis, _, _, n_in = mne.preprocessing.compute_maxwell_basis(opm.raw.info)
    s = basis / np.linalg.norm(basis, axis=0)
    b = s.T @ np.linalg.inv(s @ s.T + 0.2**2 * np.eye(len(s)))
    op = ms.fit_maxwell_operator(opm.raw.info, method="foster", noise_ratio=0.2)
    assert relative_error(op.matrix, s[:, :n_in] @ b[:n_in]) < 1e-6


def test_foster_takes_its_noise_in_order(opm, tmp_path):
    def matrix(**kwargs):
        return ms.fit_maxwell_operator(opm.raw, method="foster", **kwargs).matrix

    otp = ms.compute_sensor_noise_cov(opm.raw)
    sns = ms.compute_sensor_noise_cov(opm.raw, "sns")
    room = mne.compute_raw_covariance(opm.empty_room, tstep=None)
    otp.save(tmp_path / "otp-cov.fif")
    assert relative_error(matrix(), matrix(noise_cov=tmp_path / "otp-cov.fif")) < 1e-5
    assert relative_error(matrix(noise_cov="sns"), matrix(noise_cov=sns)) < 1e-5
    assert (
        relative_error(matrix(empty_room=opm.empty_room), matrix(noise_cov=room)) < 1e-3
    )
    assert relative_error(matrix(), matrix(noise_cov=room)) > 0.01


@pytest.mark.parametrize("name", ["vectorview_a", "vectorview_b", "cerca"])
@may_warn(Known.GROWTH, Known.NOISE_GAIN)
def test_foster_is_no_worse_than_sss_in_real_rooms(scenarios, name):
    case = scenarios.make_recorded(name)
    foster, sss = (
        case.score(maxwell_filter_extended(case.raw, method=x).get_data())
        for x in ("foster", "sss")
    )
    assert foster > sss - 0.5


def test_foster_without_noise_is_least_squares(squid):
    field = current_dipole_fields(
        squid.raw.info, [0, 0.03, 0.08], [1e-8, 0, 0], [0, 0, 0.04]
    )
    raw = with_samples(squid.raw, field * np.sin(20 * squid.raw.times))
    foster, sss = (maxwell_filter_extended(raw, method=x) for x in ("foster", "sss"))
    assert relative_error(foster, sss) < 1e-3


def test_foster_from_a_baseline(opm):
    samples = opm.empty_room.get_data() + opm.brain.get_data() * (opm.raw.times > 8)
    raw = with_samples(opm.raw, samples)
    cov = mne.compute_raw_covariance(raw, tmax=8, tstep=None)
    given = ms.fit_maxwell_operator(raw, method="foster", noise_cov=cov)
    own = ms.fit_maxwell_operator(raw, method="foster", baseline=(None, 8))
    assert relative_error(own.matrix, given.matrix) < 0.01


def test_foster_warns_of_noise_as_large_as_the_signal(opm, recwarn):
    maxwell_filter_extended(opm.raw, method="foster", empty_room=opm.empty_room)
    assert not recwarn.list
    own = mne.compute_raw_covariance(opm.raw)
    with pytest.warns(RuntimeWarning, match="as large as the signal"):
        maxwell_filter_extended(opm.raw, method="foster", noise_cov=own)


@pytest.mark.parametrize("low_pass", [15, 40])
def test_foster_on_low_passed_data_is_no_worse_than_sss(squid, low_pass):
    raw, brain = (x.copy().filter(None, low_pass) for x in (squid.raw, squid.brain))
    foster, sss = (maxwell_filter_extended(raw, method=x) for x in ("foster", "sss"))
    assert relative_error(foster, brain) < 1.1 * relative_error(sss, brain)


def test_foster_with_a_forward_as_prior(opm):
    centre = head_centre(opm.raw.info)
    forward = sphere_forward(opm.raw.info, centre + 0.03 * np.eye(3), centre)
    rng = np.random.default_rng(0)
    signal = forward["sol"]["data"] @ rng.normal(0, 1e-8, (9, opm.raw.n_times))
    raw = with_samples(opm.raw, signal + rng.normal(0, 2e-13, signal.shape))
    known, plain = (
        maxwell_filter_extended(raw, method="foster", prior=x) for x in (forward, None)
    )
    errors = [relative_error(x.get_data(), signal) for x in (known, plain)]
    assert errors[0] < errors[1] / 1.5
    assert declared_rank(known) == true_rank(known) == 6  # radial dipoles are silent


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
    assert squid.score(actual) == pytest.approx(squid.score(expected), abs=0.2)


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


@may_warn(Known.NOISE_GAIN)
def test_brain_like_pattern_is_warned_of(opm):
    centre = head_centre(opm.raw.info)
    dipole = current_dipole_fields(opm.raw.info, centre + 0.03, [0, 1, -1], centre)
    with pytest.warns(RuntimeWarning, match="from the internal space"):
        ms.fit_maxwell_operator(
            opm.raw.info, ext_patterns=dipole, bad_condition="ignore"
        )


@pytest.mark.parametrize("method", METHODS)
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


def test_sensor_noise_is_found_and_suppressed(opm):
    rng = np.random.default_rng(0)
    level = 1e-13 * rng.lognormal(0, 0.3, (120, 1))
    signal = rng.normal(0, 1e-12, (120, 4)) @ rng.standard_normal((4, opm.raw.n_times))
    raw = with_samples(opm.raw, signal + level * rng.standard_normal(signal.shape))
    for method in ("otp", "sns"):
        cov = ms.compute_sensor_noise_cov(raw, method, diag=True)
        np.testing.assert_allclose(np.sqrt(cov.data), level[:, 0], rtol=0.12)
    before = relative_error(raw.get_data(), signal)
    for count in (None, 40):
        clean = ms.sensor_noise_suppression(raw, n_neighbors=count)
        assert relative_error(clean.get_data(), signal) < before / 2
    centred = raw.get_data() - raw.get_data().mean(axis=1, keepdims=True)
    fitted = np.linalg.lstsq(centred[1:].T, centred[0], rcond=None)[0] @ centred[1:]
    first = ms.sensor_noise_suppression(raw).get_data()[0]
    assert relative_error(first - first.mean(), fitted) < 1e-8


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
@may_warn(Known.CLOSE_SPACES, Known.NOISE_GAIN)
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
