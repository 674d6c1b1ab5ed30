"""What the user protects or edits holds through tSSS and movement compensation."""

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
    sphere_forward,
    with_samples,
)
from scoreboard.chpi import make_moving

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.simulation import (
    add_hazards,
    current_dipole_fields,
    magnetic_dipole_fields,
)

OFFSET, ALONG = np.array([0, 0.04, 0.05]), [1, 0, 0]


def field_of(raw, wave):
    """Return the field that goes with a waveform."""
    wave = wave - wave.mean()
    return raw.get_data("meg") @ wave / (wave @ wave)


def size(actual, expected):
    return actual @ expected / (expected @ expected)


@pytest.fixture(scope="module")
def spikes(opm):
    """Return a recording with large spikes, their field and waveform, and a dipole."""
    centre, times = head_centre(opm.raw.info), opm.raw.times
    field = opm.gains * current_dipole_fields(
        opm.true_info, centre + OFFSET, np.multiply(3e-6, ALONG), centre
    )
    wave = np.exp(-(((times % 1 - 0.7) / 0.012) ** 2))
    # A user's dipole is a few millimetres off.
    focus = mne.Dipole([0], [centre + OFFSET - 0.002], [1e-8], [ALONG], [100])
    raw = with_samples(opm.raw, opm.raw.get_data() + field * wave)
    return raw, field[:, 0], wave, focus


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {},
        pytest.param({"st_fixed": False}, marks=pytest.mark.slow),
        pytest.param({"st_only": True}, marks=pytest.mark.slow),
    ],
)
@may_warn(Known.UNFIXED)
def test_a_protected_source_survives_tsss_with_its_own_field(spikes, more):
    raw, field, wave, focus = spikes
    raw.info["bads"] = [raw.ch_names[np.abs(field).argmin()]]
    lost, spared = (
        ms.maxwell_filter_extended(raw, method="auto", st_duration=5, protect=x, **more)
        for x in (None, focus)
    )
    raw.info["bads"] = []
    assert size(field_of(lost, wave), field) < 0.3
    modelled = current_dipole_fields(raw.info, focus.pos, ALONG, head_centre(raw.info))[
        :, 0
    ]
    misfit = relative_error(size(field, modelled) * modelled, field)
    assert relative_error(field_of(spared, wave), field) < 0.07 < misfit


@pytest.mark.slow
def test_tsss_still_removes_an_artefact_beside_a_protected_source(
    spikes, opm, tmp_path
):
    raw, field, wave, focus = spikes
    op = ms.fit_maxwell_operator(raw, method="auto", st_duration=5, protect=focus)
    op.save(tmp_path / "op.h5")
    op = ms.read_maxwell_operator(tmp_path / "op.h5").without("lasting interference")
    new = opm.gains * magnetic_dipole_fields(
        opm.true_info, [0.06, -0.06, 0], [0, 0, 1e-7]
    )
    hum = np.sin(2 * np.pi * 7.3 * raw.times)
    later = with_samples(raw, raw.get_data() + new * hum)
    spatial, whole = op.without("tSSS").apply(later), op.apply(later)
    left = [np.linalg.norm(field_of(x, hum)) for x in (whole, spatial)]
    assert left[0] < 0.2 * left[1]
    assert size(field_of(whole, wave), field) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_command_protects_the_dipoles_of_a_file(
    spikes, tmp_path, monkeypatch, capsys
):
    raw, field, wave, focus = spikes
    monkeypatch.chdir(tmp_path)
    raw.save("in_raw.fif")
    focus.save("focus.dip")
    words = ["filter", "in_raw.fif", "out_raw.fif", "--method", "auto"]
    words += ["--st-duration", "5", "--protect"]
    assert main([*words, "in_raw.fif"]) == 1
    assert "dipole file in_raw.fif" in capsys.readouterr().err
    assert main([*words, "focus.dip"]) == 0
    clean = mne.io.read_raw("out_raw.fif")
    assert size(field_of(clean, wave), field) == pytest.approx(1, abs=0.1)


def test_what_is_put_back_survives_tsss(opm):
    raw = add_hazards(opm, "coils").raw
    clean, op = ms.maxwell_filter_extended(
        raw, method="auto", st_duration=5, return_operator=True
    )
    assert relative_error(op.rerun(raw), clean) < 1e-9
    tones = raw.get_data() - opm.raw.get_data()
    edited = op.edit(restore="coils")
    back = edited.rerun(raw)
    sizes = [size(x.get_data().ravel(), tones.ravel()) for x in (clean, back)]
    np.testing.assert_allclose(sizes, [0, 1], atol=0.1)
    assert back.info["proc_history"][0]["max_info"]["max_st"]["buflen"] == 5
    assert ms.get_fit_id(back) == edited.fit_id != ms.get_fit_id(clean)


@pytest.fixture(scope="module")
def moving(opm):
    """Return a head that shifts by 6 mm half-way, with a rhythm and its true field."""
    raw, centre, fields = opm.raw, head_centre(opm.raw.info), []
    pose = raw.info["dev_head_t"]["trans"]
    start = np.r_[0, mne.transforms.rot_to_quat(pose[:3, :3]), pose[:3, 3], 1, 0, 0]
    head_pos = np.array([start, start + np.r_[10, 0, 0, 0, 0, 0.006, 0, 0, 0, 0]])
    for row in head_pos:
        info = opm.true_info.copy()
        info["dev_head_t"]["trans"][:3, 3] = row[4:7]
        moment = np.multiply(1e-7, ALONG)
        fields.append(
            opm.gains * current_dipole_fields(info, centre + OFFSET, moment, centre)
        )
    wave = np.sin(2 * np.pi * 11 * raw.times)
    data = raw.get_data() + np.where(raw.times < 10, *fields) * wave
    return with_samples(raw, data), head_pos, fields[0][:, 0], wave


@pytest.mark.slow
def test_edits_follow_a_moving_head(moving, tmp_path):
    raw, head_pos, field, wave = moving
    clean, op = ms.maxwell_filter_extended(
        raw, method="auto", head_pos=head_pos, mc_interp="zero", return_operator=True
    )
    assert relative_error(op.rerun(raw), clean) < 1e-9
    components = op.findings.components
    index = int(
        np.argmax(
            [abs(size(x.pattern, field)) * (x.kind == "brain") for x in components]
        )
    )
    without = op.edit(remove=index)
    again = without.edit(restore=index)
    for edited, expected in ((without, 0), (again, 1)):
        result = edited.rerun(raw).pick("meg")
        for half in (raw.times < 10, raw.times >= 10):
            found = result.get_data()[:, half] @ wave[half] / np.sum(wave[half] ** 2)
            # The positions' fields differ by 0.21, so a fixed pattern misses by 0.1.
            error = np.linalg.norm(found - expected * field)
            assert error < 0.07 * np.linalg.norm(field)
        assert declared_rank(result) == matrix_rank(result.get_data(), 1e-9)
    again.save(tmp_path / "op.h5")
    saved = ms.read_maxwell_operator(tmp_path / "op.h5")
    assert relative_error(saved.rerun(raw), again.rerun(raw)) < 1e-9


@pytest.mark.slow
def test_runs_that_are_edited_alike_stay_in_one_subspace(moving):
    raw, head_pos, *_ = moving
    runs = [raw.copy().crop(0, 9.9), raw.copy().crop(10)]
    runs[1].info["dev_head_t"]["trans"][:3, 3] = head_pos[1, 4:7]
    _, ops = ms.maxwell_filter_runs(runs, method="auto", return_operator=True)
    kinds = [x.kind for x in ops[0].findings.components]
    ops = [op.edit(remove=kinds.index("brain"), restore=1) for op in ops]
    cleans = [op.rerun(run) for op, run in zip(ops, runs, strict=True)]
    joined = np.hstack([x.get_data() for x in cleans])
    assert matrix_rank(joined, 1e-10) == ops[0].rank == declared_rank(cleans[1])
    assert ms.get_fit_id(cleans[0]) == ms.get_fit_id(cleans[1])
    # A forward model is filtered alike, for a head as recorded and at the destination.
    centre = head_centre(raw.info)
    forwards = (
        sphere_forward(x.info, [centre - OFFSET * [1, 1, -1]], centre)
        for x in (runs[0], cleans[0])
    )
    recorded, moved = (ops[0].apply(x)["sol"]["data"] for x in forwards)
    assert relative_error(recorded, moved) < 0.15


@pytest.mark.slow
def test_a_saved_operator_subtracts_the_coils_tones_too(data, tmp_path):
    raw = make_moving(1, 4)[0]
    before = raw.get_data()
    clean, op = ms.maxwell_filter_extended(raw, head_pos="chpi", return_operator=True)
    op.save(tmp_path / "op.h5")
    op = ms.read_maxwell_operator(tmp_path / "op.h5")
    for preload in (True, False):
        assert relative_error(op.rerun(raw, preload=preload), clean) < 1e-9
    assert relative_error(op.without("coil tones").apply(raw), clean) > 0.1
    other = with_samples(raw, 2 * before)  # its positions are found in the same way
    assert relative_error(scaled(op.apply(other)), 2 * scaled(clean)) < 1e-6
    np.testing.assert_array_equal(raw.get_data(), before)
