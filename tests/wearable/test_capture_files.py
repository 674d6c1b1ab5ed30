"""Motion captures as cameras and BIDS write them."""

import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import mne_mssss as ms

TIMES = np.arange(300) / 100
PATH = gaussian_filter1d(np.random.default_rng(0).normal(size=(2, 300, 3)), 10, 1)
PLACES, TURNS = PATH[0] + [0.3, 1.4, -0.2], Rotation.from_rotvec(2 * PATH[1])
PLAIN = "time,x,y,z,qx,qy,qz,qw"


@pytest.fixture
def read(opm, tmp_path):
    def read(heading, *columns, digits=6, **options):
        table, file = np.column_stack(columns), tmp_path / "take.csv"
        np.savetxt(file, table, f"%.{digits}f", ",", header=heading, comments="")
        return ms.read_motion_capture(file, opm.raw, start=0, **options)

    return read


def assert_true_path(motion):
    np.testing.assert_allclose(motion.times, TIMES, atol=1e-6)
    np.testing.assert_allclose(motion.positions, PLACES, atol=1e-5)
    assert (
        Rotation.from_quat(motion.quaternions) * TURNS.inv()
    ).magnitude().max() < 1e-4


def test_held_poses_and_the_origin_are_lost(read):
    poses = np.c_[PLACES, TURNS.as_quat()]
    poses[:20], poses[100:130], poses[280:] = np.eye(7)[6], poses[99], poses[279]
    lost = np.flatnonzero(~read(PLAIN, TIMES, poses).is_tracked)
    np.testing.assert_array_equal(lost, np.r_[:20, 100:130, 280:300])


def test_a_still_helmet_with_few_decimals_is_tracked(read):
    places = 1 + 0.01 * PATH[0]
    motion = read(PLAIN, TIMES, places, np.tile(np.eye(4)[3], (300, 1)), digits=3)
    assert (
        motion.is_tracked.all()
        and np.mean(np.diff(motion.positions, axis=0) == 0) > 0.7
    )


@pytest.mark.parametrize(
    ("unit", "size"), [("_ns", 1e9), (" (µs)", 1e6), (" [milliseconds]", 1e3)]
)
def test_times_are_read_by_their_unit_or_refused(read, unit, size):
    columns = size * (TIMES + 12), PLACES, TURNS.as_quat()
    assert_true_path(read(PLAIN.replace("time", "time" + unit), *columns))
    with pytest.raises(ValueError, match="their times are in another unit"):
        read(PLAIN, *columns)


def test_a_first_stamp_of_zero_is_named(read):
    with pytest.raises(ValueError, match=r"jump by 1\.7e\+09 after frame 1"):
        read(PLAIN, TIMES + 1.7e9 * (TIMES > 0), PLACES, TURNS.as_quat())


def test_euler_angles_need_their_order_and_unit(read):
    yaw, pitch, roll = TURNS.as_euler("ZYX").T
    heading = "time,x,y,z,yaw (rad),pitch (rad),roll (rad)"
    assert_true_path(read(heading, TIMES, PLACES, yaw, pitch, roll, euler="ZYX"))
    degrees = TURNS.as_euler("xyz", degrees=True)
    assert_true_path(read("time,x,y,z,rx,ry,rz", TIMES, PLACES, degrees, euler="xyz"))
    with pytest.raises(ValueError, match="without their order"):
        read(heading, TIMES, PLACES, yaw, pitch, roll)
    with pytest.raises(ValueError, match="in degrees or in radians"):
        read("time,x,y,z,rx,ry,rz", TIMES, PLACES, roll, pitch, yaw, euler="ZYX")


def write_bids(folder, kinds, columns, frame):
    stem = folder / "sub-01_task-walk_tracksys-optical"
    rows = ["name\tcomponent\ttype\ttracked_point\tunits\treference_frame"]
    rows += ["\t".join([f"c{k}", *x, "room"]) for k, x in enumerate(kinds)]
    (folder / "tracksys-optical_channels.tsv").write_text("\n".join(rows) + "\n")
    levels = {"reference_frame": {"Levels": {"room": frame}}}
    stem.with_name(stem.name + "_channels.json").write_text(json.dumps(levels))
    stem.with_name(stem.name + "_motion.json").write_text('{"SamplingFrequency": 100}')
    file = stem.with_name(stem.name + "_motion.tsv")
    np.savetxt(file, np.column_stack(columns), "%.6f", "\t")
    return file


def test_bids_quaternions_with_a_clock_and_a_marker(opm, tmp_path):
    kinds = [("n/a", "LATENCY", "n/a", "s")]
    kinds += [(x, "POS", name, "mm") for name in ("marker", "helmet") for x in "xyz"]
    kinds += [(f"quat_{x}", "ORNT", "helmet", "n/a") for x in "wxyz"]
    columns = TIMES + 3, PATH[1], 1e3 * PLACES, np.roll(TURNS.as_quat(), 1, axis=1)
    file = write_bids(tmp_path, kinds, columns, {"SpatialAxes": "FLU"})
    assert_true_path(ms.read_motion_capture(file, opm.raw, start=0))
    channels = tmp_path / "tracksys-optical_channels.tsv"
    typed = channels.read_text().replace("\t", ";").replace("helmet", "Helmet", 1)
    channels.write_text(f"Channels of the camera\n\n{typed}")
    assert_true_path(ms.read_motion_capture(file, opm.raw, start=0))


def test_bids_euler_angles_in_a_left_handed_frame(opm, tmp_path):
    """The result may differ from the truth by a turn of the room and of the markers."""
    mirror = np.diag([1.0, 1, -1])
    angles = Rotation.from_matrix(mirror @ TURNS.as_matrix() @ mirror).as_euler("zxy")
    kinds = [(x, "POS", "helmet", "m") for x in "xyz"]
    kinds += [(x, "ORNT", "helmet", "rad") for x in "zxy"]
    frame = {"SpatialAxes": "RUF", "RotationRule": "left-hand", "RotationOrder": "ZXY"}
    file = write_bids(tmp_path, kinds, (PLACES @ mirror, angles), frame)
    motion, turn = ms.read_motion_capture(file, opm.raw, start=0), -mirror
    np.testing.assert_allclose(motion.times, TIMES, atol=1e-9)
    np.testing.assert_allclose(motion.positions @ turn, PLACES, atol=1e-5)
    found = turn @ Rotation.from_quat(motion.quaternions).as_matrix() @ turn
    np.testing.assert_allclose(found, TURNS.as_matrix(), atol=1e-5)
