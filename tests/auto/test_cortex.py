"""Cortex is kept, whatever its waveform, and a coil on the skin is not."""

import re
from dataclasses import replace

import mne
import numpy as np
import pytest
from helpers import cortical_burst, head_centre, relative_error, said, with_samples
from real_subject import averages, read_subject
from scipy.signal import butter, sosfiltfilt
from scipy.stats import ortho_group
from scoreboard import brains
from scoreboard.hazards import make_visit
from scoreboard.trust import make_shallow

import mne_mssss as ms
from mne_mssss.auto import classification, covariances, solver
from mne_mssss.auto.classification import classify
from mne_mssss.auto.electrodes import electrode_patterns
from mne_mssss.auto.heart import find_beats, with_heart_in_chest
from mne_mssss.data.recording import open_recording
from mne_mssss.simulation import add_hazards, current_dipole_fields

RADIAL = "fieldline_beta2"


def gains(op, fields):
    return np.sum(fields * (op.matrix @ fields), axis=0) / np.sum(fields**2, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in (8, 34))]
)  # each has lost a rhythm to a "near source"
def test_shallow_rhythms_pass_on_a_radial_array(seed):
    visit, fields = make_shallow(RADIAL, seed)
    op = ms.fit_maxwell_operator(visit.raw, method="auto")
    np.testing.assert_allclose(gains(op, fields), 1, atol=0.2)
    assert {"eyes", "heart"} <= set(op.findings.removed)


@pytest.mark.slow
def test_jaw_muscles_still_go():
    calm, tense = (
        make_visit("cerca_adult_L", x, duration=30) for x in ("calm", "body")
    )
    # Over 60 Hz the body's signal is the muscles'.
    high = butter(6, 60, "high", fs=250, output="sos")
    muscles = sosfiltfilt(high, tense.raw.get_data() - calm.raw.get_data())
    op = ms.fit_maxwell_operator(tense.raw, method="auto")
    assert 1e-3 < np.linalg.norm(op.apply(muscles)) / np.linalg.norm(muscles) < 0.5


@pytest.fixture(scope="module")
def rhythm(opm):
    """Return a recording with a body and a broadband source, and its field."""
    centre, raw = head_centre(opm.raw.info), add_hazards(opm, "heart", "eyes").raw
    field = opm.gains * current_dipole_fields(
        opm.true_info, np.add(centre, [0.04, -0.02, 0.04]), [0, 6e-8, 3e-8], centre
    )
    wave = np.random.default_rng(0).standard_normal(raw.n_times)
    return with_samples(raw, raw.get_data() + field * wave), field


@pytest.mark.slow
def test_a_dipole_overrules_the_classification_and_the_check_tells_of_any_loss(
    rhythm, monkeypatch, tmp_path
):
    raw, field = rhythm
    monkeypatch.setattr(classification, "EMG_PENALTY", 12.0)  # to make it err
    op = ms.fit_maxwell_operator(raw, method="auto")
    assert gains(op, field) == pytest.approx(1, abs=0.05)
    monkeypatch.setattr(covariances, "second_opinion", lambda found, *_: found)
    op = ms.fit_maxwell_operator(raw, method="auto")  # as earlier versions did
    monkeypatch.undo()
    assert gains(op, field) < 0.5
    op.save(tmp_path / "op.h5")
    verdict = ms.check_filter(
        raw, operator=ms.read_maxwell_operator(tmp_path / "op.h5")
    )
    (reason,) = (x for x in verdict.reasons if "may be brain activity" in x)
    assert not verdict.ok
    place = np.array(re.search(r"at \((.*?)\) mm", reason)[1].split(","), float)
    assert (
        np.linalg.norm(place / 1e3 - head_centre(raw.info) - [0.04, -0.02, 0.04]) < 0.01
    )
    line = reason.rpartition(": ")[2]
    mended = eval(line.removesuffix(".apply(raw)"), {"op": op})
    assert gains(mended, field) == pytest.approx(1, abs=0.1)
    assert eval(line, {"op": op, "raw": raw}).n_times == raw.n_times
    assert ms.check_filter(raw, operator=mended).ok


@pytest.mark.slow
def test_a_broadband_source_is_kept_and_artefacts_are_no_cortex(rhythm):
    raw, field = rhythm
    clean, op = ms.maxwell_filter_extended(raw, method="auto", return_operator=True)
    assert gains(op, field) == pytest.approx(1, abs=0.05)
    report = ms.add_to_report(mne.Report(), raw, clean, op)
    page = "".join(report.html)
    assert "The filter passes" in page and op.fit_id in page
    for index, one in enumerate(op.findings.components):
        assert f">{index}: {one.kind}<" in page


@pytest.mark.slow
def test_a_real_subject_s_blinks_go_without_a_fine_calibration(data):
    raw = read_subject(data).del_proj()
    found, before = (
        averages(ms.maxwell_filter_extended(raw, method=x), raw)
        for x in ("auto", "sss")
    )
    heart, blink = (1e13 * np.sqrt(np.mean(x**2)) for x in found[:2])
    assert 4 < heart < 11 and 10 < blink < 26  # fT/cm; brain signal gives 8 and 20
    response, expected = found[2], before[2]
    assert 0.95 < np.sum(response * expected) / np.sum(expected**2) < 1.05


def test_blinks_that_are_kept_in_doubt_are_named(opm, monkeypatch):
    def in_doubt(*arguments):
        found = classify(*arguments)
        found.shares[classification.BRAIN] += 0.4 * found.shares[classification.EYES]
        found.shares[classification.EYES] *= 0.6
        return found

    monkeypatch.setattr(covariances, "classify", in_doubt)
    raw = add_hazards(opm, "eyes").raw
    blink = np.linalg.svd(raw.get_data() - opm.raw.get_data(), False)[0][:, :1]
    op, heard = said(lambda: ms.fit_maxwell_operator(raw, method="auto"))
    index = int(re.search(r"in doubt whether component (\d+) \(eyes", heard)[1])
    assert f"op.edit(remove={index})" in heard and gains(op, blink) > 0.7
    assert abs(gains(op.edit(remove="eyes"), blink)) < 0.15


def test_no_advice_to_restore_what_the_empty_room_has(rhythm, monkeypatch):
    monkeypatch.setattr(classification, "EMG_PENALTY", 12.0)  # so that it is removed
    raw, field = rhythm
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 1e-13, (len(field), raw.n_times))
    hum = (
        3e-12
        / np.abs(field).max()
        * field.reshape(-1, 1)
        * rng.normal(size=raw.n_times)
    )
    room = mne.io.RawArray(noise + hum, raw.info)
    op, heard = said(
        lambda: ms.fit_maxwell_operator(raw, method="auto", empty_room=room)
    )
    assert gains(op, field) < 0.5 and "restore" not in heard
    assert any(x.is_in_room and x.is_removed for x in op.findings.components)


def coils_on_the_skin(world, data):
    sites = [(-0.04, 0.1, 0.06), (0.035, 0.1, 0.07), (0.07, -0.04, 0.045)]
    places = np.array([world.on_scalp(*site) for site in sites])
    fields = world.dipoles(places, places - world.at_head(0, 0.01, 0.04))
    fields *= 30e-12 / np.abs(fields).max(axis=0)
    return data + fields @ np.sin(2 * np.pi * np.c_[[19, 27, 37]] * world.times)


@pytest.mark.slow
def test_coils_in_the_brain_s_band_go_and_a_steady_response_stays(data):
    study = brains.make_study(RADIAL, "steady_state", coils_on_the_skin, seed=11)
    clean = ms.maxwell_filter_extended(study.visit.raw, method="auto")
    assert study.visit.score(clean.get_data()) > 1 and 0.8 < study.kept(clean) < 1.1


@pytest.mark.slow
def test_a_coil_that_would_be_kept_only_in_part_goes_too(data, monkeypatch):
    def doubting(*arguments):
        found = classify(*arguments)
        doubt = 0.23 * found.shares[classification.NEAR]
        found.shares[classification.BRAIN] += doubt
        found.shares[classification.NEAR] -= doubt
        return found

    monkeypatch.setattr(covariances, "classify", doubting)
    visit = make_visit(RADIAL, coils_on_the_skin, seed=11, duration=30)
    clean, _ = said(lambda: ms.maxwell_filter_extended(visit.raw, method="auto"))
    assert visit.score(clean.get_data()) > 1


@pytest.mark.slow
@pytest.mark.parametrize("activity", ["orbitofrontal", "heart_evoked"])
def test_activity_that_goes_with_an_artefact_is_kept(data, activity):
    study = brains.make_study("fil_dual_axis", activity, "body", seed=102)
    clean, op = ms.maxwell_filter_extended(
        study.visit.raw, method="auto", return_operator=True
    )
    assert 0.8 < study.kept(clean) < 1.15
    assert {"eyes", "heart"} <= set(op.findings.removed)


def with_electrode(raw, signal):
    electrode = mne.io.RawArray(signal[None], mne.create_info(["EOG"], 250.0, "eog"))
    return raw.copy().add_channels([electrode], force_update_info=True)


def test_an_electrode_shows_the_field_that_goes_with_it(opm):
    raw = add_hazards(opm, "eyes").raw
    added = raw.get_data() - opm.raw.get_data()
    fields, _, courses = np.linalg.svd(added, False)
    signals = courses[0], np.full(raw.n_times, np.nan), np.ones(raw.n_times)
    found, *useless = (
        electrode_patterns(open_recording(with_electrode(raw, x), raw.ch_names))
        for x in signals
    )
    room = np.linalg.svd(opm.empty_room.get_data(), False)[0][:, :10]
    seen, blink = (x - room @ (room.T @ x) for x in (found[:, 0], fields[:, 0]))
    assert abs(seen @ blink) > 0.9 * np.linalg.norm(seen) * np.linalg.norm(blink)
    assert [x.size for x in useless] == [0, 0]


@pytest.mark.slow
def test_an_eog_that_sees_the_cortex_does_not_remove_it(opm):
    slow = np.sin(2 * np.pi * 2.5 * opm.raw.times)
    field = 0.3 * cortical_burst(opm.raw.info, 1.0, (0.3, 0.95, 0.05))
    raw = with_electrode(with_samples(opm.raw, opm.raw.get_data() + field * slow), slow)
    op = ms.fit_maxwell_operator(raw, method="auto")
    assert gains(op, field) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_heart_does_not_depend_on_how_the_components_are_turned(opm, monkeypatch):
    calls = []

    def noting(*arguments):
        calls.append(arguments)
        return with_heart_in_chest(*arguments)

    monkeypatch.setattr(solver, "with_heart_in_chest", noting)
    said(lambda: ms.fit_maxwell_operator(add_hazards(opm, "heart").raw, method="auto"))
    ((model, prior, waveforms, pulses),) = calls
    others = np.flatnonzero(~np.isin(range(len(model.unmix)), pulses))
    turn = np.eye(len(model.unmix))
    turn[np.ix_(others, others)] = ortho_group.rvs(len(others), random_state=0)
    turned = replace(
        model,
        patterns=model.patterns @ turn,
        unmix=turn.T @ model.unmix,
        outside=turn.T @ model.outside @ turn,
    )
    own = replace(waveforms, values=turn.T @ waveforms.values)
    added, again = (
        with_heart_in_chest(x, prior, y, pulses).interference_plus_noise
        - x.interference_plus_noise
        for x, y in ((model, waveforms), (turned, own))
    )
    assert added.any() and relative_error(again, added) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_beats_are_found_beside_a_muscle_with_larger_peaks(seed):
    rng, times = np.random.default_rng(seed), np.arange(15000)
    beats = np.cumsum(rng.normal(225, 15, 62)).astype(int)
    heart = np.exp(-((times - beats[:, np.newaxis]) ** 2) / 12).sum(axis=0)
    muscle = rng.standard_normal(len(times)) * (times % 3000 < 600)
    values = rng.normal(0, 0.08, (5, len(times)))
    values[:2] += np.array([[0.2, 1], [-1, 0.4]]) @ [heart, muscle]
    values[2:4] += np.sin(2 * np.pi * times / 5 + np.c_[[0, 2]])  # the mains
    found = find_beats(values, np.arange(2), 250)
    assert np.bincount(found % 5).max() < 0.4 * len(found)
    assert len(found) >= 45
    assert np.mean(np.abs(found[:, np.newaxis] - beats).min(axis=1) <= 2) > 0.95
