import mne
import numpy as np
import pytest
from helpers import (
    Known,
    assert_brain_passes,
    brain_grid,
    declared_rank,
    head_centre,
    matrix_rank,
    may_warn,
    relative_error,
    simulate,
    sphere_forward,
    true_rank,
    with_samples,
)
from numpy.testing import assert_allclose
from scipy import sparse
from scoreboard import scenarios

import mne_mssss as ms
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields


def auto(raw, **kwargs):
    return ms.maxwell_filter_extended(raw, method="auto", **kwargs)


@pytest.fixture(scope="module")
def usual(opm):
    return opm.score(auto(opm.raw))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "room", "margins"),
    [
        ("fil_dual_axis", "urban", (2, 1)),
        ("fieldline_beta2", "faulty", (2, 1)),
        pytest.param("cerca_4yo", "seizure", (4, 3), marks=pytest.mark.exhaustive),
    ],
)
@may_warn(Known.LOSS)
def test_close_to_the_best_possible_filter(array, room, margins):
    case = scenarios.make_scenario(array, room, seed=1)
    best = case.oracle @ case.raw.get_data()
    for margin, empty_room in zip(margins, (None, case.empty_room), strict=True):
        clean = auto(case.raw, empty_room=empty_room, shrinkage=1).get_data()
        assert case.score(clean) > case.score(best) - margin
        assert case.probe_error(clean) < case.probe_error(best) + 0.1
    if room == "faulty":
        noise = case.empty_room.get_data()
        own = 1 / np.sqrt(np.diag(np.linalg.inv(np.cov(noise))))
        noisiest = {case.raw.ch_names[index] for index in np.argsort(own)[-4:]}
        assert ms.find_bad_channels(case.raw) == (
            sorted(noisiest, key=case.raw.ch_names.index),
            [],
        )


@pytest.mark.slow
@may_warn(Known.LOSS)
def test_hardest_known_room_is_within_2_db():
    case = scenarios.make_scenario("fieldline_beta2", "faulty", seed=7)
    best = case.oracle @ case.raw.get_data()
    assert case.score(auto(case.raw, shrinkage=1).get_data()) > case.score(best) - 2


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["radial", "dual", "triaxial"])
@pytest.mark.parametrize(
    ("distance", "moment", "brief"),
    [
        (0.06, 2e-6, False),
        (0.015, 2e-6, False),
        (0.05, 1e-6, True),
        (0.03, 1e-4, False),
    ],
    ids=["strong", "deep", "brief", "above the interference"],
)
@may_warn(Known.LOSS, Known.BEYOND_CORTEX, Known.CORTEX_REMOVED)
def test_brain_sources_survive(axes, distance, moment, brief, request):
    if axes == "radial" and distance < 0.02:
        reason = "it keeps 0.56, a known limit; see doc/auto.rst"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    case = simulate(ms.simulation.make_opm_array(axes, 64), 20)
    centre, times = head_centre(case.raw.info), case.raw.times
    place = centre + distance * np.array([0.6, 0, 0.8])
    field = case.gains * current_dipole_fields(
        case.true_info, place, [0, moment, 0], centre
    )
    course = np.sin(2 * np.pi * 11 * times) * (abs(times - 5) < 0.1 if brief else 1)
    raw = with_samples(case.raw, case.raw.get_data() + field * course)
    op = ms.fit_maxwell_operator(raw, method="auto", shrinkage=1)
    gain = (field.T @ op.apply(field) / (field.T @ field)).item()
    # Radial sensors see a deep source much as they see a uniform field.
    assert gain == pytest.approx(1, abs=0.35 if axes == "radial" else 0.1)


@pytest.mark.slow
def test_shrinkage_trades_noise_for_gain(opm):
    centre = head_centre(opm.raw.info)
    probes = current_dipole_fields(
        opm.raw.info, brain_grid(centre)[::5], [1, 1, 0], centre
    )
    ops = [
        ms.fit_maxwell_operator(opm.raw, method="auto", shrinkage=x)
        for x in (1, 0.3, 0)
    ]
    changes = [relative_error(op.apply(probes), probes) for op in ops]
    assert changes[0] > changes[1] > changes[2]
    assert ops[0].noise_gain < ops[1].noise_gain < ops[2].noise_gain
    assert (
        relative_error(ops[2].apply(ops[2].get_patterns()), ops[2].get_patterns())
        < 1e-6
    )
    assert ops[2].findings.gains == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("ext_order", [0, 1, 4])
def test_interference_is_learned_whatever_the_external_order(opm, usual, ext_order):
    assert opm.score(auto(opm.raw, ext_order=ext_order)) > usual - 3


def test_findings(opm):
    raw = opm.raw.copy()
    raw._data[17] += np.random.default_rng(0).normal(0, 2e-12, raw.n_times)
    first, second = (ms.fit_maxwell_operator(raw, method="auto") for _ in range(2))
    np.testing.assert_array_equal(first.matrix, second.matrix)
    found = first.findings
    assert found.suspect_channels == [raw.ch_names[17]]
    assert_allclose(found.noise[17], 2e-12, 0.1)
    assert_allclose(np.median(found.noise), 15e-15 * np.sqrt(125), 0.1)
    room = np.linalg.svd(opm.empty_room.get_data(), full_matrices=False)[0][:, :3]
    assert ms.metrics.subspace_angles(room, found.patterns).max() < 1
    assert found.kinds[0] == "room"
    assert_allclose(np.linalg.norm(found.strengths), opm.raw.get_data().std(), 0.05)
    assert 0.7 < found.gains.min() <= found.gains.max() < 1.01


def test_source_that_the_empty_room_lacks(opm, usual):
    field = opm.gains * magnetic_dipole_fields(
        opm.true_info, [0.5, 0.9, 0], [0, 0, 1e-4]
    )
    raw = with_samples(opm.raw, opm.raw.get_data() + field * np.sin(37 * opm.raw.times))
    assert opm.score(auto(raw, empty_room=opm.empty_room)) > usual - 0.7


@pytest.mark.slow
def test_bad_annotations_are_not_fitted(opm):
    raw = opm.raw.copy().set_annotations(mne.Annotations([4], [2], "BAD_move"))
    expected = ms.fit_maxwell_operator(raw, method="auto").matrix
    raw._data[:, 1000:1500] = np.random.default_rng(0).normal(0, 1e-9, (120, 500))
    np.testing.assert_array_equal(
        ms.fit_maxwell_operator(raw, method="auto").matrix, expected
    )


def test_jumps_and_offsets(opm, usual):
    rng, raw = np.random.default_rng(0), opm.raw.copy()
    raw._data += rng.normal(0, 2e-9, (120, 1))
    for channel, sample in ((3, 700), (40, 2100), (90, 4000)):
        raw._data[channel, sample:] += 3e-10
    raw._data[:, 3000] += rng.normal(0, 1e-10, 120)
    op = ms.fit_maxwell_operator(raw, method="auto")
    assert opm.score(op.apply(opm.raw)) > usual - 1.5


@pytest.mark.slow
@pytest.mark.parametrize("low_pass", [40, 8])
@may_warn(Known.FEW_SAMPLES)
def test_low_passed_data(opm, usual, low_pass):
    raw, brain = (x.copy().filter(None, low_pass) for x in (opm.raw, opm.brain))
    assert -20 * np.log10(relative_error(auto(raw), brain)) > usual


@pytest.mark.parametrize("n_times", [20, 250])
def test_few_samples_lean_on_the_prior(opm, n_times):
    raw = with_samples(opm.raw, opm.raw.get_data(stop=n_times))
    with pytest.warns(RuntimeWarning, match="relies on its physical model"):
        clean = auto(raw, shrinkage=1).get_data()
    brain = opm.brain.get_data(stop=n_times)
    assert (
        relative_error(clean - clean.mean(1)[:, None], brain - brain.mean(1)[:, None])
        < 0.6
    )


@pytest.mark.slow
def test_projected_data_are_handled(opm, usual):
    projs = mne.preprocessing.compute_proj_hfc(opm.raw.info, order=1)
    projected = with_samples(
        opm.raw, opm.raw.copy().add_proj(projs).apply_proj().get_data()
    )
    assert opm.score(auto(projected)) > usual - 1
    filtered = with_samples(opm.raw, ms.maxwell_filter_extended(opm.raw).get_data())
    with pytest.raises(ValueError, match="filtered before"):
        auto(filtered)


@pytest.mark.slow
@may_warn(Known.FEW_SAMPLES)
def test_forward_or_anatomy_as_the_prior(opm, usual, data):
    centre = head_centre(opm.raw.info)
    forward = sphere_forward(opm.raw.info, brain_grid(centre, radius=0.07), centre)
    assert opm.score(auto(opm.raw, forward=forward)) > usual - 1
    evoked = mne.read_evokeds(data / "neuromag/test-ave.fif.gz", 0, proj=False)
    folder = data / "anatomy"
    op = ms.fit_maxwell_operator(
        evoked,
        method="auto",
        bem=folder / "sample-1280-bem.fif",
        trans=folder / "sample_audvis_trunc-trans.fif",
    )
    np.testing.assert_allclose(op.origins[0], [-0.004, 0.019, 0.065], atol=0.002)


@pytest.mark.slow
def test_band_with_too_few_samples_gets_the_whole_recordings_filter(opm, usual):
    with pytest.warns(RuntimeWarning, match="0 to 0.5 Hz has only 20"):
        clean = auto(opm.raw, band_edges=[0.5])
    assert opm.score(clean) > usual - 0.2


@pytest.mark.exhaustive
@may_warn(Known.FEW_SAMPLES)
def test_bands_follow_drift(opm):
    rng, raw = np.random.default_rng(0), opm.raw.copy()
    walk = rng.standard_normal(raw._data.shape).cumsum(axis=1)
    raw._data += 2e-14 * rng.lognormal(0, 1, (120, 1)) * (walk - walk.mean(1)[:, None])
    banded, op = auto(raw, band_edges=[1, 4], return_operator=True)
    # Unasked, "auto" gives such drifts a band too.
    assert opm.score(banded) > opm.score(auto(raw)) - 0.5
    assert opm.score(banded) > opm.score(op.at_frequency(10).apply(raw)) + 3
    assert declared_rank(banded) == matrix_rank(banded.get_data(), rtol=1e-9)
    assert relative_error(op.apply(raw.get_data()), banded.get_data()) < 1e-9
    parts = (op.apply(raw, part=x).get_data() for x in ("external", "residual"))
    assert relative_error(banded.get_data() + sum(parts), raw.get_data()) < 1e-5
    cov = mne.compute_raw_covariance(raw)
    with pytest.raises(ValueError, match="at_frequency"):
        op.apply(cov)
    alpha = op.at_frequency(10)
    assert declared_rank(alpha.apply(raw)) == true_rank(alpha.apply(raw))
    wave = np.outer(raw.get_data()[:, 0], np.sin(2 * np.pi * 10 * raw.times))
    assert (
        relative_error(op.apply(wave)[:, 1500:3500], alpha.apply(wave)[:, 1500:3500])
        < 0.02
    )


@pytest.mark.exhaustive
@may_warn(Known.FEW_SAMPLES)
def test_auditory_response_stays_in_both_temporal_lobes(data):
    from n100m import distances

    positions, shifts = distances(data)
    assert np.all(positions[..., 0] * [-1, 1] > 0.035)
    assert np.all(shifts < 10)


@pytest.mark.parametrize(
    "file",
    ["neuromag122_test_file-raw.fif", "Example_PQA160C_1001-export_anonymyze.con"],
)
@may_warn(Known.NO_BRAIN, Known.FLAT, Known.LOSS)
def test_other_systems_are_not_enlarged(data, file):
    raw = mne.io.read_raw(data / "other_systems" / file)
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False)
    clean, op = auto(raw, return_operator=True)
    before, after = raw.get_data(picks), clean.get_data(picks)
    varying = after - after.mean(axis=1, keepdims=True)
    assert np.sum(before * varying) > 0.5 * np.sum(varying**2) > 0
    assert_brain_passes(op, raw.info)
    assert np.linalg.norm(after) < np.linalg.norm(before)
    assert after.var(axis=1).sum() < before.var(axis=1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("edges", [[100], [1, 30]])
@may_warn(Known.LOSS, Known.BIAS, Known.FEW_SAMPLES)
def test_the_band_that_holds_blinks_removes_them(edges):
    calm = simulate(ms.simulation.make_opm_array("radial", 100), 30)
    raw = ms.simulation.add_hazards(calm, "eyes").raw
    blink = raw.get_data() - calm.raw.get_data()
    ops = (
        ms.fit_maxwell_operator(raw, method="auto", band_edges=x) for x in (edges, None)
    )
    banded, default = (np.linalg.norm(x.at_frequency(3).matrix @ blink) for x in ops)
    assert banded < default + 0.1 * np.linalg.norm(blink)


def test_a_component_s_pattern_is_the_field_as_recorded(opm):
    rng, raw = np.random.default_rng(0), opm.raw.copy()
    decoupler = np.eye(120) + np.diag(rng.normal(0, 0.02, 119), 1)
    cross_talk = {"ch_names": raw.ch_names, "decoupler": sparse.csc_array(decoupler)}
    field = ms.simulation.magnetic_dipole_fields(raw.info, [0, 0.1, -0.1], [1, 1, 1])[
        :, 0
    ]
    field /= np.linalg.norm(field)
    raw[:] = raw.get_data() + 1e-8 * np.outer(field, rng.standard_normal(raw.n_times))
    found = ms.fit_maxwell_operator(raw, method="auto", cross_talk=cross_talk).findings
    for pattern in (found.components[0].pattern, found.patterns[:, 0]):
        op = ms.fit_maxwell_operator(raw, cross_talk=cross_talk, ext_patterns=pattern)
        assert (
            np.linalg.norm(op.matrix @ field) < 0.003
        )  # cross-talk is seven times that
