"""Locating the head by coils on it."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import may_warn
from scipy.spatial.transform import Rotation
from scoreboard.wearable import make_head_coils
from wearable_session import HEAD_FREQUENCIES, locate

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.forward.poses import brain_distance

POINTS = np.array([(-45, 95, 60), (30, 100, 70), (-75, -10, 20), (68, -40, 45)]) / 1000


@pytest.fixture(scope="module")
def run(data):
    return make_head_coils("fil_dual_axis", 20)


def sounding(points, sizes=1.0, later=(0, 0, 0)):
    """Return 12 s with coils at points of a head that is in the device frame."""
    info, times = ms.simulation.make_opm_array("dual", 30), np.arange(3000) / 250
    waves = np.c_[sizes] * np.sin(2 * np.pi * np.c_[[*HEAD_FREQUENCIES]] * times + 1)
    data = np.random.default_rng(0).normal(0, 2e-13, (60, len(times)))
    for shift, when in (((0, 0, 0), times < 8), (later, times >= 8)):
        data += (
            1e-8
            * ms.simulation.magnetic_dipole_fields(info, points + shift, points)
            @ (waves * when)
        )
    return mne.io.RawArray(data, info)


@pytest.mark.parametrize(
    ("array", "in_turn"), [("cerca_4yo", True), ("fieldline_beta2", False)]
)
@may_warn("Coil .* is left out", "The head's position is uncertain")
def test_the_head_is_found(data, array, in_turn):
    run = make_head_coils(array, 21, in_turn)
    head = locate(run.raw)
    assert run.error(head.dev_head_t) < min(2, 2e3 * head.uncertainty)
    assert head.goodness.min() > 0.98 and np.median(head.distances) < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_any_device_frame_and_any_order_of_points(seed):
    rng, raw, frame = np.random.default_rng(seed), sounding(POINTS), np.eye(4)
    frame[:3] = np.c_[Rotation.random(None, rng).as_matrix(), rng.normal(0, 0.1, 3)]
    for ch in raw.info["chs"]:
        ch["loc"] = (ch["loc"].reshape(4, 3) @ frame[:3, :3].T).ravel()
        ch["loc"][:3] += frame[:3, 3]
    head = locate(raw, dig=rng.permutation(POINTS))
    assert brain_distance(head.dev_head_t["trans"], np.linalg.inv(frame)) < 5e-4


@pytest.mark.parametrize("fault", ["it is off", "it lies 1[45] mm", "goodness of fit"])
def test_a_bad_coil_is_left_out(fault):
    raw, points = sounding(POINTS, [1, fault != "it is off", 1, 1]), POINTS.copy()
    points[1, 0] += 0.015 * ("lies" in fault)
    if "goodness" in fault:  # its leads make a field of their own
        raw._data += np.outer(
            np.random.default_rng(1).normal(0, 1e-11, 60),
            np.sin(22 * np.pi * raw.times),
        )
    with pytest.warns(
        RuntimeWarning, match=rf"Coil 2 \(11 Hz\) is left out: .*{fault}"
    ):
        head = locate(raw, dig=points)
    assert head.used.tolist() == [True, False, True, True]
    assert brain_distance(head.dev_head_t["trans"], np.eye(4)) < 5e-4
    plt.close(head.plot(show=False))


def test_a_slip_is_told():
    with pytest.warns(
        RuntimeWarning, match=r"slipped by up to (3\.[6-9]|4\.[0-4]) mm, first at 10 s"
    ):
        head = locate(sounding(POINTS, later=(0, -0.004, 0)), dig=POINTS)
    assert brain_distance(head.dev_head_t["trans"], np.eye(4)) < 5e-4


def test_what_cannot_be_located_says_why(run):
    square = np.array([(-50, 0, 100), (50, 0, 100), (0, 50, 100), (0, -50, 100)]) / 1000
    for words, raw, options in (
        ("in two ways", sounding(square), {"dig": square}),
        ("No three coils lie", sounding(POINTS), {"dig": 1.5 * POINTS}),
        ("Fewer than three", sounding(POINTS, [1, 1, 0, 0]), {"dig": POINTS}),
        ("3 to 100 digitised", sounding(POINTS), {}),
    ):
        with pytest.raises(ValueError, match=words):
            locate(raw, **options)
    with pytest.raises(ValueError, match="use locate_head"):
        ms.compute_head_pos(run.raw)


def test_real_artemis_phantom(data):
    stem = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s"
    points = data / "artemis/Phantom_040417_dig.pos"
    raw = mne.io.read_raw_artemis123(
        data / f"{stem}.bin", pos_fname=points, verbose="error"
    )
    with pytest.warns(
        RuntimeWarning, match="uncertain"
    ):  # its digitisation is 4 mm off
        head = ms.locate_head(raw, frequencies=(140, 150, 160))
    assert (
        0
        < brain_distance(head.dev_head_t["trans"], raw.info["dev_head_t"]["trans"])
        < 0.001
    )


def test_the_commands_with_points_from_another_file(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run.raw.copy().crop(0, 1).save("other_raw.fif")
    bare = run.raw.copy()
    with bare.info._unlock():
        bare.info["dig"] = None
    bare.save("hpi_raw.fif")
    flags = "--dig other_raw.fif --overwrite"
    for _ in range(2):
        words = (
            f"locate-head hpi_raw.fif head-trans.fif {flags} --frequencies 8 11 14 17"
        )
        assert main(words.split()) == 0
    assert (
        main(f"filter hpi_raw.fif out.fif {flags} --dev-head-t head-trans.fif".split())
        == 0
    )
    info = mne.io.read_info("out.fif")
    assert run.error(info["dev_head_t"]) < 2 and len(info["dig"]) == len(
        run.raw.info["dig"]
    )


@pytest.mark.slow
def test_a_wrong_optimum_does_not_decide_the_match(data):
    run = make_head_coils("fieldline_beta2", 101, in_turn=True)
    assert run.error(locate(run.raw).dev_head_t) < 2


@pytest.mark.parametrize("count", [3, 4])
def test_mirrored_sensors_are_noticed(count):
    raw = sounding(POINTS, np.arange(4) < count)
    for ch in raw.info["chs"]:
        ch["loc"][[2, 5, 8, 11]] *= -1
    with pytest.raises(ValueError, match="mirror image"):
        ms.locate_head(raw, frequencies=HEAD_FREQUENCIES, dig=POINTS[:count])


def test_mains_as_strong_as_the_coils_does_not_hide_them():
    raw = sounding(POINTS)
    axes = np.array([ch["loc"][9:] for ch in raw.info["chs"]])
    hum = np.outer(axes @ (0.6, 0, 0.8), np.sin(2 * np.pi * 50.1 * raw.times))
    raw._data += 2 * np.abs(raw._data).max() * hum
    head = locate(raw, dig=POINTS)
    assert (
        head.used.all() and brain_distance(head.dev_head_t["trans"], np.eye(4)) < 5e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("n_digitised", [7, 16])
@may_warn("Coil .* is left out")
def test_sixteen_coils_are_matched(n_digitised):
    rng, info = np.random.default_rng(0), ms.simulation.make_opm_array("triaxial", 32)
    sites, centre = (
        np.array([ch["loc"][:3] for ch in info["chs"][::3]]),
        [0, 0.01, 0.04],
    )
    points = centre + 0.75 * (rng.permutation(sites)[:16] - centre)
    fields = ms.simulation.magnetic_dipole_fields(
        info, points, 3e-8 * (points - centre)
    )
    hertz, times = 8 + 3 * np.arange(16), np.arange(1000) / 250
    data = fields @ np.sin(2 * np.pi * np.outer(hertz, times))
    raw = mne.io.RawArray(data + rng.normal(0, 1e-13, data.shape), info)
    head = ms.locate_head(raw, frequencies=hertz, dig=points[:n_digitised][::-1])
    assert np.flatnonzero(head.used).tolist() == list(range(n_digitised))
    assert brain_distance(head.dev_head_t["trans"], np.eye(4)) < 5e-4


@may_warn("The head's position is uncertain")
def test_coils_on_the_fiducials():
    places = {"lpa": (-0.075, 0, 0), "nasion": (0, 0.09, 0), "rpa": (0.073, 0, 0)}
    raw = sounding(np.array([*places.values(), POINTS[0]]), [5, 5, 5, 0])
    raw.set_montage(mne.channels.make_dig_montage(**places, coord_frame="head"))
    with pytest.raises(ValueError, match='dig="fiducials"'):
        ms.locate_head(raw, frequencies=HEAD_FREQUENCIES[:3])
    head = ms.locate_head(raw, frequencies=HEAD_FREQUENCIES[:3], dig="fiducials")
    assert brain_distance(head.dev_head_t["trans"], np.eye(4)) < 1e-3
