from contextlib import nullcontext
from xml.etree import ElementTree

import magpylib
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from room_coils import REMNANT, layout
from scipy.constants import mu_0
from scipy.spatial.transform import Rotation

import mne_mssss as ms
from mne_mssss import nulling

CUBE = nulling.cube_points(0.4, n=5)
UNIFORM = np.array([60e-9, -40e-9, 70e-9])
GRADIENT = 1e-9 * np.array([[7, 2, -3], [2, -1, 5], [-3, 5, -6]])


def true_field(points):
    return UNIFORM + points @ GRADIENT


def readings_at(points, axes=(0, 1, 2)):
    directions = np.tile(np.eye(3)[list(axes)], (len(points), 1))
    positions = np.repeat(points, len(axes), axis=0)
    values = np.sum(true_field(positions) * directions, axis=1)
    return nulling.Readings(positions, directions, values)


def biot_savart(wire, points):
    middles, steps = (wire[1:] + wire[:-1]) / 2, np.diff(wire, axis=0)
    r = points[:, np.newaxis] - middles
    terms = np.cross(steps, r) / np.linalg.norm(r, axis=-1, keepdims=True) ** 3
    return mu_0 / (4 * np.pi) * terms.sum(axis=1)


def test_terms_are_the_fields_derivatives():
    model = nulling.fit_field(readings_at(CUBE))
    expected = {"Bx": 60, "By": -40, "Bz": 70, "dBx/dy": 2, "dBx/dz": -3, "dBy/dz": 5}
    expected |= {"dBz/dz": -6, "(dBx/dx-dBy/dy)/2": 4}
    assert {k: 1e9 * x for k, x in model.terms.items()} == pytest.approx(expected)
    assert model.residual < 1e-18 and model.undetermined == []


def test_higher_orders_and_the_residual():
    field = nulling.circular_loop(0.5, (0.3, 0.2, 1), (0, 1, 1)).field(CUBE)
    readings = nulling.Readings(
        *list(vars(readings_at(CUBE)).values())[:2], field.ravel()
    )
    low, high = (nulling.fit_field(readings, order=order) for order in (2, 6))
    assert_allclose(low.residual, np.sqrt(np.mean((low.field(CUBE) - field) ** 2)))
    assert high.residual < low.residual / 100


def test_undetermined_terms_are_named():
    with pytest.warns(RuntimeWarning, match="does not determine"):
        model = nulling.fit_field(readings_at(CUBE, axes=[2]))
    assert set(model.undetermined) == {"Bx", "By", "dBx/dy", "(dBx/dx-dBy/dy)/2"}
    assert_allclose(model.terms["dBx/dz"], -3e-9, 1e-6)


def test_field_from_a_raw():
    info = ms.simulation.make_opm_array("dual", 20)
    locs = np.array([ch["loc"] for ch in info["chs"]])
    values = np.sum(true_field(locs[:, :3]) * locs[:, 9:], axis=1, keepdims=True)
    raw = mne.io.RawArray(np.tile(values, 50), info)
    raw.info["bads"], raw._data[0] = raw.ch_names[:1], 1.0
    np.testing.assert_allclose(
        nulling.fit_field(raw).field(CUBE), true_field(CUBE), 1e-3
    )


def table(delimiter=",", decimal=".", unit="nT", size=1e9, length=1e3):
    values = np.c_[length * CUBE[::7], size * true_field(CUBE[::7])]
    place = {1e3: "mm", 1: "m"}[length]
    names = [f"{x} ({place})" for x in "xyz"] + [f"B{x} ({unit})" for x in "xyz"]
    rows = [[f"{x:.10g}".replace(".", decimal) for x in row] for row in values]
    return "".join(delimiter.join(row) + "\n" for row in [names, *rows])


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table("\t", length=1).encode("utf-16"),
        table(";", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        ("Room 2, door shut\n\n" + table(";", ",", "µT", 1e6) + ";;;\n").encode(
            "cp1252"
        ),
        table(unit="μT", size=1e6).replace(" (", "_").replace(")", "").encode(),
        table().replace("\n", "\nmm,mm,mm,nT,nT,nT\n", 1).encode(),
        ("x,y,z,Bx,By,Bz\nmm,mm,mm,nT,nT,nT\n" + table().split("\n", 1)[1]).encode(),
    ],
    ids=range(7),
)
def test_tables_as_people_save_them(content, tmp_path):
    (tmp_path / "map.csv").write_bytes(content)
    model = nulling.fit_field(tmp_path / "map.csv")
    np.testing.assert_allclose(model.field(CUBE), true_field(CUBE), 1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table().replace(" (nT)", ""), "bx .* has no unit"),
        (table().replace("nT", "V"), "the unit v"),
        (table(decimal=","), "line 2 has 9 cells under 6"),
        (table().replace("Bz", "T"), "no row of column names"),
        (table() + "1,2,3,4,off,6\n", "line 20: 'off'"),
        (table("\t") + "1\t2\t3\t4\t1,200\t6\n", "both points and commas"),
        (table("\t").split("\n")[0] + "\n1\t2\t3\t4\t1,200\t6\n", 'decimal=","'),
    ],
    ids=range(7),
)
def test_doubtful_tables_are_refused(text, message, tmp_path):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        nulling.read_field_table(tmp_path / "map.csv")


@pytest.mark.parametrize(
    "row", ["1,2,3,nan,NaN,nan", "1,2,3,4,n/a,6", "#N/A,2,3,4,5,6"]
)
@pytest.mark.parametrize("at", [1, 19])
def test_a_failed_reading_is_left_out(row, at, tmp_path):
    lines = table().splitlines()
    (tmp_path / "map.csv").write_text("\n".join([*lines[:at], row, *lines[at:]]))
    with pytest.warns(RuntimeWarning, match=f"left out line {at + 1},"):
        model = nulling.fit_field(tmp_path / "map.csv")
    np.testing.assert_allclose(model.field(CUBE), true_field(CUBE), 1e-8)


COLUMNS = "x (mm),y (mm),z (mm),Bx (nT),By (nT),Bz (nT)"
SPACED = COLUMNS.replace(",", " ")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"point,{COLUMNS}\ncentre,0,0,0,1,2,3\n#1,9,0,0,1,2,3\n", "part of a label"),
        (f"#,{COLUMNS}\n#1,0,0,0,1,2,3\n2,9,0,0,1,2,3\n", None),
        (f"# {COLUMNS}\n0,0,0,1,2,3\n9,0,0,1,2,3\n", None),
        (f"# {COLUMNS}\n0 0 0 1 2 3\n9 0 0 1 2 3\n", None),
        (f"# {SPACED}\n0  0 0 1 2 3 \n9\t0 0 1 2 3\n", None),
        (f"# {SPACED}\n1 0 0 0 1 2 3\n2 9 0 0 1 2 3\n", None),
        (f"# {COLUMNS}\n{COLUMNS}\n0,0,0,1,2,3\n# door shut\n9,0,0,1,2,3\n", None),
        (f'{COLUMNS},note\n0,0,0,1,2,3,"by the\n\n#2 door"\n9,0,0,1,2,3,back\n', None),
        ('"x\n(mm)"' + f"{COLUMNS[6:]}\n0,0,0,1,2,3\n9,0,0,1,2,3\n", None),
        (f"{COLUMNS}\n0,0,0,1,2,3\n#5,0,0,1,2,3\n9,0,0,1,2,3\n", "left out line 3,"),
        (f"5,0,0,1,2,3\n{COLUMNS}\n0,0,0,1,2,3\n9,0,0,1,2,3\n", "left out line 1,"),
    ],
    ids=range(11),
)
def test_no_row_is_dropped_without_a_word(text, warning, tmp_path):
    (tmp_path / "map.csv").write_text(text)
    with pytest.warns(RuntimeWarning, match=warning) if warning else nullcontext():
        readings = nulling.read_field_table(tmp_path / "map.csv")
    np.testing.assert_allclose(readings.values, [1e-9, 2e-9, 3e-9] * 2)
    np.testing.assert_allclose(readings.positions[::3, 0], [0, 0.009])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'{COLUMNS},note\n0,0,0,1,2,3,"open\n9,0,0,1,2,3,back\n', "opens a quote"),
        (f"name {SPACED}\npoint 1 0 0 0 1 2 3\n", "8 cells under 7"),
    ],
)
def test_rows_that_would_be_misread_are_refused(text, message, tmp_path):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        nulling.read_field_table(tmp_path / "map.csv")


def test_one_component_in_each_row(tmp_path):
    (tmp_path / "map.csv").write_text("B,x,y,z,nx,ny,nz,note\n5,1,2,3,0,2,0,ok\n")
    readings = nulling.read_field_table(
        tmp_path / "map.csv", length_unit="cm", field_unit="nT"
    )
    np.testing.assert_allclose(readings.positions, [[0.01, 0.02, 0.03]])
    np.testing.assert_allclose(readings.directions * readings.values, [[0, 5e-9, 0]])


@given(st.integers(0, 10**6), st.floats(0.1, 2), st.floats(-1, 1))
def test_loops_on_their_axis(seed, size, z):
    normal = Rotation.random(None, seed).apply([0, 0, 1.0])
    point = 0.3 + z * normal
    circle = nulling.circular_loop(size, [0.3] * 3, normal, turns=4).field(point)[0]
    np.testing.assert_allclose(
        circle, 4 * mu_0 * size**2 / 2 / (size**2 + z**2) ** 1.5 * normal, 1e-6
    )
    square = nulling.rectangular_loop(size, size, [0.3] * 3, normal).field(point)[0]
    expected = (
        mu_0
        * size**2
        / (2 * np.pi * (z**2 + size**2 / 4) * np.sqrt(z**2 + size**2 / 2))
    )
    np.testing.assert_allclose(square, expected * normal, 1e-6)


def test_helmholtz_pair():
    pair = [nulling.circular_loop(0.5, (0, 0, z), (0, 0, 1), 10) for z in (-0.25, 0.25)]
    field = nulling.CoilSystem(pair).field([[0, 0, 0], [0, 0, 0.02]], [2, 2])
    np.testing.assert_allclose(field[:, 2], 0.8**1.5 * mu_0 * 20 / 0.5, 1e-5)


def test_tangential_field_at_a_wall_falls_with_more_images():
    coil = nulling.rectangular_loop(1, 0.7, (1.0, 0.3, 0.1), (1, 1, 0.5))
    wall = CUBE[:25] * [0, 6, 4] + [1.7, 0, 0]
    tangential = [
        np.linalg.norm(
            coil.field(wall, nulling.Walls((3, 4, 2.4), (0.2, 0, 0), order))[:, 1:]
        )
        for order in (0, 1, 3, 6, 10)
    ]
    assert tangential == sorted(tangential, reverse=True)
    assert tangential[-1] < 0.005 * tangential[0]
    with pytest.raises(ValueError, match="outside the walls"):
        coil.field(CUBE, nulling.Walls((1, 1, 1)))


@pytest.mark.parametrize("term", ["Bx", "By", "Bz"])
def test_exported_wires_make_a_uniform_field(term, tmp_path):
    design = nulling.design_biplanar(term)
    design.save_csv(tmp_path / "coil.csv")
    rows = np.loadtxt(tmp_path / "coil.csv", delimiter=",", skiprows=1)
    wires = [rows[rows[:, 0] == plane, 1:] for plane in (0, 1)]
    ideal = design.field_per_ampere * np.eye(3)["xyz".index(term[1])]
    field = sum(biot_savart(wire, CUBE) for wire in wires)
    error = np.linalg.norm(field - ideal, axis=1).max() / design.field_per_ampere
    assert error == pytest.approx(design.homogeneity, abs=0.003) and error < 0.05
    for wire, z in zip(wires, (0.75, -0.75), strict=True):
        assert np.all(wire[:, 2] == z) and np.all(wire[0] == wire[-1])
        assert np.abs(wire[:, :2]).max() <= 0.8
    length = sum(np.linalg.norm(np.diff(x, axis=0), axis=1).sum() for x in wires)
    assert design.wire_length == pytest.approx(length, 1e-4)
    assert design.resistance == pytest.approx(0.07 * length, 0.01)  # 0.56 mm copper

    design.save_svg(tmp_path / "coil.svg")
    root = ElementTree.parse(tmp_path / "coil.svg").getroot()
    assert root.get("width") == root.get("viewBox").split()[2] + "mm"
    line = root.find("{*}polyline").get("points")
    drawn = np.array([point.split(",") for point in line.split()], float)
    np.testing.assert_allclose(
        drawn - drawn[0], (wires[0] - wires[0][0])[:, :2] * [1e3, -1e3], atol=0.02
    )


@pytest.mark.parametrize("term", ["dBx/dz", "dBz/dz", "dBx/dy"])
def test_gradient_coils(term):
    design = nulling.design_biplanar(term)
    step = 0.05 * np.eye(3)["xyz".index(term[-1])]
    slope = (
        np.diff(design.coil.field([-step, step]), axis=0)[0, "xyz".index(term[2])] / 0.1
    )
    assert (
        slope == pytest.approx(design.field_per_ampere, 0.05)
        and design.homogeneity < 0.1
    )


@pytest.mark.slow
def test_balanced_coil_and_power_penalty():
    loose, even = (nulling.design_biplanar("Bx", balance=x) for x in (1e-9, 1))
    assert even.reversed.term == "dBx/dz" and even.homogeneity < 0.05
    assert even.reversed.homogeneity < loose.reversed.homogeneity
    frugal = nulling.design_biplanar("Bx", power_weight=0.1)
    assert frugal.homogeneity > loose.homogeneity
    cost = [x.resistance / x.field_per_ampere**2 for x in (frugal, loose)]
    assert cost[0] < cost[1]


def test_centred_coils_miss_three_gradients_and_offset_ones_do_not():
    centred, offset = (
        layout(x).solve(REMNANT, CUBE, max_current=0.1) for x in (False, True)
    )
    assert (
        centred.unreachable == ["dBx/dy", "dBy/dz", "dBx/dz"] and centred.largest > 5e-9
    )
    assert offset.unreachable == [] and max(offset.turns_needed) > 1
    system = layout(True, offset.turns_needed)
    wound = system.solve(REMNANT, CUBE, max_current=0.1)
    left = REMNANT.field(CUBE) + system.field(CUBE, wound.currents)
    assert np.abs(wound.currents).max() <= 0.1
    assert_allclose(np.linalg.norm(left, axis=1).max(), wound.largest, 1e-6)
    assert wound.largest < 5e-9
    figure = nulling.plot_remaining_field(system, REMNANT, wound.currents, show=False)
    assert 0 < figure.axes[-1].get_ylim()[1] < 5
    plt.close(figure)


def test_bounded_solution_is_not_a_clipped_one():
    solution = nulling.solve_currents(
        [[1e-6, 1e-6], [0, 1e-6]], [-3e-7, 0], max_current=0.1
    )
    np.testing.assert_allclose(solution.currents, [0.1, 0.1], atol=1e-6)
    assert solution.turns_needed.tolist() == [3, 1]


def test_gradient_rows_flatten_the_field_at_a_point():
    system, point = layout(True), np.zeros((1, 3))
    plain, flat = (system.solve(REMNANT, point, gradient_length=x) for x in (0, 0.2))
    spread = [
        np.abs(REMNANT.field(CUBE / 4) + system.field(CUBE / 4, x.currents)).max()
        for x in (plain, flat)
    ]
    assert spread[1] < spread[0] / 3


def test_moved_helmet_is_solved_from_the_approximation():
    system, info = layout(True), ms.simulation.make_opm_array("dual", 20)
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = (
        Rotation.from_rotvec([0.2, 0, 0.5]).as_matrix(),
        [0.1, 0, -0.1],
    )
    fast = system.approximated(0.35)
    exact, quick = (x.solve(REMNANT, info, pose=pose) for x in (system, fast))
    np.testing.assert_allclose(quick.remaining, exact.remaining, atol=2e-11)
    assert exact.largest < 1e-9
    pose[0, 3] = 0.5
    with pytest.raises(ValueError, match="larger region"):
        fast.solve(REMNANT, info, pose=pose)


def test_long_windings_agree_with_the_direct_sum():
    coil = nulling.design_biplanar("Bx", n_contours=5).coil
    turns = np.linspace(0, 60, 900)
    helix = np.c_[0.3 * np.cos(turns), 0.4 * np.sin(turns), turns / 100]
    points = (
        np.random.default_rng(0).uniform(-1, 1, (40, 3))
        * np.geomspace(0.2, 9, 40)[:, None]
    )
    for paths in (coil.paths, [helix]):
        wires = [magpylib.current.Polyline(current=1, vertices=x) for x in paths]
        direct = magpylib.getB(wires, points, sumup=True)
        errors = np.linalg.norm(nulling.Coil(paths).field(points) - direct, axis=1)
        sizes = np.linalg.norm(direct, axis=1)
        assert errors.max() < 1e-4 * sizes[:10].mean() and np.all(errors < 5e-3 * sizes)


def test_huge_grids_are_refused_at_once():
    loop, walls = (
        nulling.circular_loop(1, (0, 0, 0), (0, 0, 1)),
        nulling.Walls((3, 4, 3)),
    )
    remnant, points = nulling.FieldModel({"Bx": 1e-9}), nulling.cube_points(n=70)
    with pytest.raises(ValueError, match="the limit is 317460"):
        nulling.CoilSystem([loop], walls).solve(remnant, points)
    with pytest.raises(ValueError, match="the limit is 1000000"):
        loop.field(np.zeros((1_000_001, 3)))
