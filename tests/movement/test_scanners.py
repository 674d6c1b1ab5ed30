"""Headers that are wrong, and coils that go on and off, on real coils' fields."""

import mne
import numpy as np
import pytest
from head_positions import HEADERS, digitised, real_fields, with_header
from helpers import Known, may_warn, relative_error, scaled
from scoreboard.chpi import position_error

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.forward.poses import brain_distance, pose_matrix

CLOSE = 0.002  # metres: the scanner's own fit, which is the reference, has errors too
NOISE = 7e-12  # of the gradiometers; the tones are 400 times as large
UNKNOWN, OFF = "The head's position is unknown", "Coil . .* is off"
pytestmark = may_warn(Known.GROWTH)  # SSS amplifies white noise, and there is no brain
CTF = "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"


@pytest.fixture(scope="module")
def still(data):
    return real_fields(1)


def worst(found, truth):
    return max(position_error(row[np.newaxis], truth) for row in found)


def unmarked_tones(clean, silent, truth):
    """Return the largest tone outside BAD annotations, in units of the noise."""
    expected = ms.maxwell_filter_extended(silent, head_pos=truth).get_data("grad")
    left = clean.get_data("grad", reject_by_annotation="nan") - expected
    return np.nanmax(np.abs(left)) / NOISE


def with_status(raw, is_on):
    status = sum((256 << k) * is_on(k, raw.times) for k in range(4))
    channel = mne.io.RawArray([status], mne.create_info(["STI201"], 1000.0, "stim"))
    raw.add_channels([channel], force_update_info=True)
    bits = [{"event_bits": np.array([1, 0, 1, 1]) * (256 << k)} for k in range(4)]
    with raw.info._unlock():
        raw.info["hpi_subsystem"] = {"event_channel": "STI201", "hpi_coils": bits}
    return raw


@pytest.mark.parametrize("fault", HEADERS[:3])
@may_warn(".* are swapped")
def test_a_wrong_header_is_named_and_is_not_the_destination(still, fault):
    raw, truth = with_header(still[0], fault), still[1]
    options = {"head_pos": "chpi", "auto_bad": True, "return_operator": True}
    with pytest.warns(RuntimeWarning, match="dev_head_t.* so it is wrong"):
        assert worst(ms.compute_head_pos(raw, dist_limit=0.01), truth) < CLOSE
        clean, op = ms.maxwell_filter_extended(raw, **options)
    pose = clean.info["dev_head_t"]["trans"]
    assert brain_distance(pose, pose_matrix(truth[0, 1:])) < CLOSE and not op.bads
    assert relative_error(op.rerun(raw), clean) < 1e-9


@may_warn(Known.FAR_MOVE, Known.GROWTH, Known.NOISE_GAIN)
def test_a_header_far_from_given_positions_is_named(still):
    raw = still[0].copy()
    raw.info["dev_head_t"]["trans"][2, 3] += 0.022
    with pytest.warns(RuntimeWarning, match="22 mm or more from all of head_pos"):
        ms.fit_maxwell_operator(raw, head_pos=still[1], subtract_tones=False)


def test_a_head_that_has_moved_since_the_scanners_fit_keeps_its_header(still):
    raw = still[0].copy()
    for point in raw.info["hpi_results"][0]["dig_points"]:
        point["r"] = point["r"] - [0, 0, 0.012]
    pose = raw.info["dev_head_t"]["trans"]
    pose[:3, 3] += pose[:3, :3] @ [0, 0, 0.012]
    with pytest.warns(RuntimeWarning, match="still the default destination"):
        clean = ms.maxwell_filter_extended(raw, head_pos="chpi")
    np.testing.assert_allclose(clean.info["dev_head_t"]["trans"], pose, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
@may_warn(OFF)
def test_the_digitisation_of_a_rejected_coil_does_not_matter(data, seed):
    rng = np.random.default_rng(seed)
    raw, truth = real_fields(1, lambda k, _: k != (None, 0, 2)[seed % 3], seed)
    digitised(raw)[1]["r"] = digitised(raw)[1]["r"] + rng.normal(0, 0.01, 3)
    assert worst(ms.compute_head_pos(raw), truth) < CLOSE


def test_a_coil_that_is_not_digitised_is_left_out(still):
    raw = still[0].copy()
    result, point = raw.info["hpi_results"][0], digitised(raw)[1]
    with raw.info._unlock():
        raw.info["dig"] = [x for x in raw.info["dig"] if x is not point]
    del result["dig_points"], result["used"]
    with pytest.warns(RuntimeWarning, match="Coil 2 .* it was not digitised"):
        assert worst(ms.compute_head_pos(raw), still[1]) < CLOSE


@pytest.mark.parametrize("late", range(4))
@may_warn(OFF, UNKNOWN)
def test_a_coil_that_starts_late_takes_over(data, late):
    raw, truth = real_fields(
        2, lambda k, t: t > 1.1 if k == late else (t < 0.9) | (k != (late + 1) % 4)
    )
    found, marks = ms.compute_head_pos(raw, return_annotations=True)
    assert worst(found, truth) < 1.5 * CLOSE
    np.testing.assert_allclose([*marks.onset, *marks.duration], [0.9, 0.2], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@may_warn(OFF, UNKNOWN)
def test_no_burst_is_left_unmarked(data, seed):
    on, off = np.random.default_rng(seed).uniform([0, 1.5], [1, 2.5])
    is_on = (
        lambda k, t: (t > on) & (t < off),
        lambda k, t: (t > on) | (k > 0),
        lambda k, t: t > on + 0.03 * k,
        lambda k, t: t < off,
    )[seed // 2]
    raw, truth = real_fields(2.5, is_on)
    raw = with_status(raw, is_on) if seed % 2 else raw
    clean = ms.maxwell_filter_extended(raw, head_pos="chpi")
    assert unmarked_tones(clean, real_fields(2.5, lambda *_: 0)[0], truth) < 8
    marked = np.isnan(clean.get_data([0], reject_by_annotation="nan")[0])
    assert (
        marked[
            np.sum([is_on(k, raw.times) | (raw.times < 0) for k in range(4)], 0) > 2
        ].mean()
        < 0.25
    )


def test_intermittent_coils_leave_the_data_between_usable(data):
    raw, truth = real_fields(5, lambda _, t: (t - 0.4) % 1.5 < 0.2)
    clean = ms.maxwell_filter_extended(raw.crop(0, 4.6), head_pos="chpi")
    assert not clean.annotations and worst(ms.compute_head_pos(raw), truth) < CLOSE
    silent = real_fields(5, lambda *_: 0)[0].crop(0, 4.6)
    assert unmarked_tones(clean, silent, truth) < 8


@may_warn("Coil . .* is weak", UNKNOWN)
def test_weak_coils_are_called_weak_and_the_limit_is_a_flag(data, tmp_path, capsys):
    raw, truth = real_fields(1, lambda *_: 0.015)
    with pytest.raises(ValueError, match=r"weak against the noise.*gof_limit=0\.9"):
        ms.maxwell_filter_extended(raw, head_pos="chpi")
    files = [str(raw.save(tmp_path / "a_raw.fif")[0]), str(tmp_path)]
    command = ["filter", *files, "--head-pos", "chpi", "--save-head-pos", files[1]]
    assert main(command) == 1 and "--gof-limit 0.9" in capsys.readouterr().err
    assert main([*command, "--gof-limit", "0.85", "--dist-limit", "0.01"]) == 0
    assert worst(mne.chpi.read_head_pos(tmp_path / "a.pos"), truth) < 3 * CLOSE


def test_given_positions_lose_the_tones_or_warn_of_them(still, tmp_path):
    (raw, truth), silent = still, real_fields(1, lambda *_: 0)[0]
    mne.chpi.write_head_pos(file := tmp_path / "a.pos", truth)
    for options in (
        {"head_pos": file},
        {"head_pos": truth, "subtract_tones": True},
    ):
        clean = ms.maxwell_filter_extended(raw, **options)
        assert 0 < unmarked_tones(clean, silent, truth) < 4
    with pytest.warns(RuntimeWarning, match="subtract_tones=True"):
        assert (
            unmarked_tones(
                ms.maxwell_filter_extended(raw, head_pos=truth), silent, truth
            )
            > 100
        )


@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("columns", [slice(1, None), slice(7, None)])
def test_a_row_without_a_fit_is_held_and_marked(data, row, columns):
    raw, truth = real_fields(1, lambda *_: 0)
    table = np.c_[np.arange(5) / 5, np.tile(truth[:, 1:], (5, 1))]
    expected = ms.maxwell_filter_extended(raw, head_pos=table)
    table[row : row + 2, columns] = 0
    with pytest.warns(RuntimeWarning, match=UNKNOWN):
        clean = ms.maxwell_filter_extended(raw, head_pos=table)
    assert relative_error(clean, expected) < 1e-9
    marks = clean.annotations
    np.testing.assert_allclose(
        [*marks.onset, *marks.duration], [row / 5, min(0.4, 1 - row / 5)]
    )


@pytest.mark.parametrize("first", [0, 1])
def test_position_channels_are_rewritten_or_read(still, first):
    (raw, truth), silent = still, real_fields(1, lambda *_: 0)[0]
    info = mne.create_info([f"CHPI{first + k:03d}" for k in range(9)], 1000.0, "chpi")
    stored = truth[:, 1:].T + np.c_[[0, 0, 0, 0.004, 0, 0, 0, 0, 0]]
    channels = mne.io.RawArray(np.tile(stored, 1000), info)
    # With the tones gone, as after MaxFilter's -headpos, the channels are all there is.
    for source, shift in ((raw.copy(), 0), (silent, 0.004)):
        source.add_channels([channels.copy()], force_update_info=True)
        clean = ms.maxwell_filter_extended(source, head_pos="chpi")
        assert clean.ch_names == source.ch_names
        found = np.c_[clean.times, clean.get_data("chpi").T]
        assert position_error(found, truth) == pytest.approx(shift, abs=CLOSE)


@may_warn(OFF)
def test_artemis_after_saving_as_fif(data, tmp_path):
    stem = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s"
    points = data / "artemis/Phantom_040417_dig.pos"
    raw = mne.io.read_raw_artemis123(
        data / f"{stem}.bin", pos_fname=points, verbose="error"
    )
    saved = mne.io.read_raw(raw.save(tmp_path / "a_raw.fif")[0])
    poses = np.array([pose_matrix(row[1:]) for row in ms.compute_head_pos(saved)])
    assert 0 < brain_distance(poses, raw.info["dev_head_t"]["trans"]).max() < 0.001


@pytest.mark.parametrize(("error", "n_marks"), [(0.025, 0), (0.035, 1)])
@may_warn(UNKNOWN)
def test_ctfs_fit_error_counts_from_three_percent(data, error, n_marks):
    raw = mne.io.read_raw(data / CTF, preload=True).crop(0, 1.5)
    raw[mne.pick_channels_regexp(raw.ch_names, "HLC0028"), 600:1200] = error
    assert len(ms.compute_head_pos(raw, return_annotations=True)[1]) == n_marks


@pytest.mark.parametrize("level", [0, 1e-10])
def test_unmarked_flat_and_loud_channels_do_not_move_the_head(still, level):
    raw, rng = still[0].copy(), np.random.default_rng(0)
    strongest = np.argsort(-scaled(raw).std(axis=1))[:12]
    raw._data[strongest[::2]] = level
    raw._data[strongest[1::2]] *= 1 + 10 * rng.standard_normal((6, raw.n_times))
    assert worst(ms.compute_head_pos(raw), still[1]) < CLOSE


@may_warn("The header's head position", ".*header")
def test_ctfs_standard_coil_places_give_way_to_its_channels(data):
    raw = mne.io.read_raw(data / CTF, preload=True).crop(0, 1.5)
    expected = ms.compute_head_pos(raw)
    side = 0.08 / np.sqrt(2)
    left, nasion, right = np.array([(-1, 1, 0), (1, 1, 0), (1, -1, 0)]) * side
    to_head = mne.transforms.get_ras_to_neuromag_trans(nasion, left, right)
    standard = mne.transforms.apply_trans(to_head, [left, nasion, right])
    from_head = mne.transforms.invert_transform(raw.info["dev_head_t"])
    for points, moved in (
        (raw.info["dig"], standard),
        (
            raw.info["hpi_results"][-1]["dig_points"],
            mne.transforms.apply_trans(from_head, standard),
        ),
    ):
        for point in points:
            if point["kind"] in (1, 2) and point["ident"] in (1, 2, 3):
                point["r"][:] = moved[point["ident"] - 1]
    assert worst(ms.compute_head_pos(raw), expected) < 0.002
