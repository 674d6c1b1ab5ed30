"""Hazards with a known answer: the scoreboard's, our own, and a real subject."""

import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    declared_rank,
    head_centre,
    matrix_rank,
    may_warn,
    relative_error,
    scaled,
    score,
    simulate,
    with_samples,
)
from scipy.signal import find_peaks, lfilter
from scoreboard import hazards, scenarios

import mne_mssss as ms
from mne_mssss.simulation import add_hazards, current_dipole_fields


def auto(raw, **kwargs):
    return ms.maxwell_filter_extended(raw, method="auto", **kwargs)


def gain(actual, expected):
    return np.sum(actual * expected) / np.sum(expected**2)


def below_limit(case, clean):
    """Return the dB under the best fixed filter, above 2 Hz."""
    data, brain, clean = (
        mne.filter.filter_data(scaled(x), 250, 2, None, method="iir")[:, 500:-500]
        for x in (case.raw, case.brain, clean)
    )
    best = np.linalg.lstsq(data.T, brain.T, rcond=None)[0].T @ data
    assert relative_error(best, brain) < 0.45  # or zeros would come near it
    return 20 * np.log10(relative_error(clean, brain) / relative_error(best, brain))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "names", "seed", "margin"),
    [
        pytest.param(
            "cerca_4yo",
            "spikes body metal seated glitches",
            1,
            2,
            marks=pytest.mark.exhaustive,
        ),
        pytest.param("cerca_adult_L", "walking", 1, 2, marks=pytest.mark.exhaustive),
        ("fil_dual_axis", "clipping", 1, 3),
        ("fil_dual_axis", "clipping", 22, 1),  # the repair's error looks like brain
        ("fil_dual_axis", "coils", 1, 3),
        ("cerca_4yo", "body", 42, 2),  # the room, mixed in by chance, hides the blinks
    ],
)
@may_warn(Known.LOSS)
def test_scoreboard_with_and_without_the_room(array, names, seed, margin):
    case = hazards.make_visit(array, *names.split(), seed=seed)
    alone, helped = (
        case.score(auto(case.raw, empty_room=room, shrinkage=1).get_data())
        for room in (None, case.empty_room)
    )
    assert min(alone, helped) > max(case.score(case.best()) - margin, 1)
    assert helped > alone - 0.5


@pytest.mark.slow
@may_warn(Known.LOSS, "An artefact from")
def test_movement_is_not_kept_as_a_seizure(data):
    case = hazards.make_visit("fieldline_beta2", "walking", seed=0)
    clean = auto(case.raw, shrinkage=1).get_data()
    assert case.score(clean) > max(case.score(case.best()) - 3, 1)


@pytest.mark.slow
def test_the_room_does_not_pass_along_a_seizure(data):
    case = scenarios.make_scenario("cerca_adult_L", "seizure", 5)
    clean = auto(case.raw, shrinkage=1).get_data()
    assert case.score(clean) > case.score(case.oracle @ case.raw.get_data()) - 3


@pytest.mark.parametrize("first", [0, 3])
def test_noise_that_groups_of_channels_share(opm, first):
    groups = (first + np.arange(opm.raw.info["nchan"])) // 8
    white = np.random.default_rng(0).standard_normal((groups[-1] + 1, opm.raw.n_times))
    noise = lfilter([3e-13], [1, -0.85], white)[groups]  # as slow as the brain signal
    case = replace(opm, raw=with_samples(opm.raw, opm.raw.get_data() + noise))
    assert below_limit(case, auto(case.raw, shrinkage=1)) < 2.5


@pytest.mark.exhaustive
def test_a_subspace_gives_the_fit_of_all_channels(monkeypatch):
    case = simulate(ms.simulation.make_opm_array("triaxial", 80), 30)
    case = add_hazards(case, "metal", "eyes", "epileptic spikes")
    whole = auto(case.raw, shrinkage=1)
    for module in ("prior", "classification"):
        monkeypatch.setattr(f"mne_mssss.auto.{module}.MANY_CHANNELS", 170)
    monkeypatch.setattr("mne_mssss.auto.prior._N_AXES", 100)
    reduced = auto(case.raw, shrinkage=1)
    assert 1e-6 < relative_error(reduced, whole) < 0.15
    assert score(case, reduced) > score(case, whole) - 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["heart", "eyes", "muscle", "metal", "coils", "movement"]
)
def test_hazard_is_removed_and_named(opm, name):
    case = add_hazards(opm, name)
    clean, op = auto(case.raw, shrinkage=1, return_operator=True)
    assert below_limit(case, clean) < 2.5  # on a third of the usual data
    removed = op.findings.removed
    misnamed = [removed[x] for x in removed.keys() - {"room", name, "near source"}]
    assert "room" in removed and sum(misnamed) < 0.05 * removed[name]
    if name in ("heart", "eyes", "muscle", "coils"):
        added = case.raw.get_data() - opm.raw.get_data()
        expected = np.sqrt(added.var(axis=1).mean())
        # The smooth part of a remote source's field cannot be told from the room's.
        assert 0.5 < op.findings.removed[name] / expected < 1.3


@pytest.mark.slow
def test_kept_hazards_stay_and_the_others_go(opm):
    case = add_hazards(opm, "heart", "eyes")
    added = case.raw.get_data() - opm.raw.get_data()
    heart = add_hazards(opm, "heart").raw.get_data() - opm.raw.get_data()
    # What a field shares with the room's goes in any case.
    room = np.linalg.svd(opm.empty_room.get_data(), full_matrices=False)[0][:, :5]
    apart = np.eye(len(room)) - room @ room.T
    parts = {"heart": heart, "eyes": added - heart}
    for keep in (None, "eyes", ["eyes", "heart"]):
        op = ms.fit_maxwell_operator(case.raw, method="auto", keep=keep)
        for name, part in parts.items():
            is_kept = name in (keep or ())
            output = op.apply(with_samples(opm.raw, opm.raw.get_data() + part))
            passed = gain(
                output.get_data() - op.apply(opm.raw).get_data(), apart @ part
            )
            assert passed > 0.9 if is_kept else abs(passed) < 0.1
            assert (name in op.findings.removed) != is_kept
    with pytest.raises(ValueError, match="keep"):
        auto(case.raw, keep="metal")


@pytest.mark.parametrize("others", [(), ("eyes", "heart", "sensor faults")])
@pytest.mark.slow
def test_spikes_behind_the_eye_are_kept(opm, others):
    case = add_hazards(opm, "epileptic spikes", *others)
    spikes = case.brain.get_data() - opm.brain.get_data()
    clean, op = auto(case.raw, return_operator=True)
    rest = op.apply(with_samples(case.raw, case.raw.get_data() - spikes))
    assert 0.9 < gain(clean.get_data() - rest.get_data(), spikes) < 1.1


@pytest.mark.parametrize("width", [0.003, 0.02])
@pytest.mark.slow
def test_sharp_superficial_spikes_are_no_sensor_faults(opm, width):
    centre, times = head_centre(opm.raw.info), opm.raw.times
    place = centre + 0.07 * np.array([0.6, 0, 0.8])
    field = opm.gains * current_dipole_fields(
        opm.true_info, place, [0, 1e-6, 0], centre
    )
    spikes = field * np.exp(-0.5 * ((times % 4 - 2) / width) ** 2)
    clean, op = auto(
        with_samples(opm.raw, opm.raw.get_data() + spikes), return_operator=True
    )
    assert "sensor" not in op.findings.removed
    assert 0.9 < gain(clean.get_data() - op.apply(opm.raw).get_data(), spikes) < 1.1


@may_warn(Known.BIAS, Known.LOSS, Known.CORTEX_REMOVED)
def test_slow_spikes_beside_one_eye_are_no_blinks():
    case = simulate(ms.simulation.make_opm_array("radial", 64), 20)
    centre, times = head_centre(case.raw.info), case.raw.times
    field = case.gains * current_dipole_fields(
        case.true_info, [-0.059, 0.047, 0.064], [2.0e-7, -0.9e-7, 9.8e-7], centre
    )
    spikes = field * np.exp(-0.5 * ((times % 4 - 2) / 0.02) ** 2)
    raw = with_samples(case.raw, case.raw.get_data() + spikes)
    op = ms.fit_maxwell_operator(raw, method="auto")
    assert 0.9 < gain(op.matrix @ field, field) < 1.1


def test_passing_faults_are_repaired(opm, tmp_path):
    case = add_hazards(opm, "sensor faults")
    clean, op = auto(case.raw, return_operator=True)
    assert score(case, clean) > score(opm, auto(opm.raw)) - 0.7
    assert list(op.findings.removed) == ["room", "sensor"]
    assert not clean.annotations
    op.save(tmp_path / "op.h5")
    again = ms.read_maxwell_operator(tmp_path / "op.h5").apply(case.raw)
    assert relative_error(again, clean) < 1e-9


@pytest.mark.slow
def test_clipping_is_marked_and_spoils_nothing_else(opm):
    case = add_hazards(opm, "clipping")
    raw = mne.io.RawArray(case.raw.get_data(), case.raw.info, first_samp=1000)
    with mne.utils.catch_logging() as log:
        clean = auto(raw, verbose="info")
    (mark,) = clean.annotations
    assert mark["description"] == "BAD_sensor_faults" in log.getvalue()
    start = mark["onset"] - raw.first_time
    assert 10.2 < start < 10.6 < start + mark["duration"] < 11
    assert not raw.annotations
    errors = [
        relative_error(x.get_data(stop=2000), opm.brain.get_data(stop=2000))
        for x in (clean, auto(opm.raw))
    ]
    assert errors[0] < min(1.2 * errors[1], 0.5)


@pytest.mark.slow
def test_side_bands_keep_the_rank_and_lazy_equals_preloaded(opm, tmp_path):
    case = add_hazards(opm, "metal", "coils", "sensor faults")
    case.raw.save(tmp_path / "in_raw.fif", fmt="double")
    raw = mne.io.read_raw_fif(tmp_path / "in_raw.fif")
    clean, op = auto(raw, return_operator=True)
    low, high = op.matrix_band
    assert low == 1.5 and 50 < high < 83
    assert declared_rank(clean) == matrix_rank(clean.get_data(), rtol=1e-9)
    lazy = auto(raw, preload=False)
    for start, stop in ((0, 5000), (1234, 1300), (4990, 5000)):
        parts = (x.get_data(start=start, stop=stop) for x in (lazy, clean))
        assert relative_error(*parts) < 1e-9
    wave = np.outer(opm.brain.get_data()[:, 0], np.sin(2 * np.pi * 10 * raw.times))
    faultless = add_hazards(opm, "metal").raw
    both = op.apply(with_samples(raw, wave + faultless.get_data()))
    actual = (both.get_data() - op.apply(faultless).get_data())[:, 1000:4000]
    assert relative_error(actual, op.matrix @ wave[:, 1000:4000]) < 0.05
    op.save(tmp_path / "op.h5")
    stored = ms.read_maxwell_operator(tmp_path / "op.h5")
    assert stored.matrix_band == op.matrix_band
    assert relative_error(stored.apply(raw), clean) < 1e-9


@pytest.mark.slow
def test_time_locked_interference_names_the_event(opm):
    raw = add_hazards(opm, "stimulator").raw
    raw.annotations.append(np.random.default_rng(0).uniform(1, 19, 25), 0, "other")
    with pytest.warns(RuntimeWarning, match="time-locked to the event 'stimulus'\\."):
        auto(raw)
    calm = opm.raw.copy().set_annotations(raw.annotations)
    with warnings.catch_warnings(action="error"):
        assert auto(calm).annotations.count() == raw.annotations.count()


@pytest.mark.slow
@may_warn(Known.FEW_SAMPLES)
def test_real_blinks_and_heartbeats_sink_and_dipoles_stay(data):
    raw = mne.io.read_raw(data / "neuromag/subject_5s_raw.fif", preload=True)
    sfreq, rng = raw.info["sfreq"], np.random.default_rng(0)
    beats = mne.preprocessing.find_ecg_events(raw, verbose="error")[0][:, 0]
    beats -= raw.first_samp
    eog = abs(
        mne.filter.filter_data(raw.get_data("eog")[0], sfreq, 1, 10, method="iir")
    )
    blinks = find_peaks(eog, eog.max() / 3, distance=150)[0]
    raw.pick("meg")

    def over_background(inst, at):
        x = mne.filter.filter_data(scaled(inst), sfreq, 1, 40, method="iir")
        draws = [at, *rng.integers(50, 1450, (200, len(at)))]
        size, *chance = (np.linalg.norm(x[:, k].mean(axis=1)) for k in draws)
        return size / np.median(chance)

    clean, sss = auto(raw), ms.maxwell_filter_extended(raw)
    for at in (beats, blinks):
        assert over_background(clean, at) < 1.5 < 2.5 < over_background(sss, at)
    places = [[0.025, 0.07, 0.045], [0, 0.06, 0.09], [-0.052, 0, 0.035]]
    fields = current_dipole_fields(raw.info, places, [3e-8] * 3, [-0.004, 0.016, 0.052])
    waves = np.sin(2 * np.pi * np.outer([6, 9, 14], raw.times))
    raw._data += fields @ waves
    op = ms.fit_maxwell_operator(raw, method="auto")
    assert {"eyes", "heart"} <= set(op.findings.removed)
    weights = np.where(np.array(raw.get_channel_types()) == "mag", 100, 1)
    for field in fields.T:
        assert 0.8 < gain(weights * (op.matrix @ field), weights * field) < 1.1


def test_hazards_are_seeded_and_leave_their_input_alone(opm):
    before = opm.raw.get_data()
    first, same, other = (
        add_hazards(opm, "metal", "sensor faults", seed=x).raw.get_data()
        for x in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, same)
    assert relative_error(first, other) > 0.1
    np.testing.assert_array_equal(opm.raw.get_data(), before)
    with pytest.raises(ValueError, match="hazard"):
        add_hazards(opm, "tram")
    with pytest.raises(ValueError, match="4 s or more"):
        add_hazards(ms.simulation.simulate_recording(opm.raw.info, 1), "eyes")


@pytest.mark.slow
def test_coils_on_the_forehead_are_no_brain():
    case = hazards.make_visit("cerca_adult_L", "coils", seed=22, duration=20)
    sizes = [
        mne.filter.filter_data(x, 250, 100, None).std()
        for x in (case.raw.get_data(), auto(case.raw).get_data())
    ]
    assert 1e-4 < sizes[1] / sizes[0] < 0.05
