"""The bases against physics, SciPy's special functions and MATLAB's output."""

import mne
import numpy as np
import pytest
from helpers import relative_error, sphere_forward
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from mne_mssss import metrics, simulation
from mne_mssss.forward.coils import channel_coils, point_coils
from mne_mssss.forward.dipoles import magnetic_dipole_basis
from mne_mssss.forward.harmonics import spherical_basis, spheroidal_basis
from mne_mssss.forward.head import Spheroid, fit_spheroid

seeds = st.integers(0, 2**32 - 1)


def random_probes(seed, count=40):
    directions = Rotation.random(2 * count, seed).apply([0, 0, 1.0])
    return point_coils(0.13 * directions[:count], directions[count:])


def spheroid(focus, seed=0):
    axes = Rotation.random(None, seed).as_matrix()
    return Spheroid(np.array([0.003, 0, 0.01]), axes, 0.1, np.sqrt(0.1**2 - focus**2))


@given(seeds, st.floats(0, 0.08), st.booleans())
def test_fields_have_no_divergence_and_no_curl(seed, focus, internal):
    points, step = random_probes(seed).points, 1e-6

    def field(shift, axis):
        probes = point_coils(points + shift, np.tile(np.eye(3)[axis], (len(points), 1)))
        return spheroidal_basis(probes, spheroid(focus, seed), 15, internal)

    slopes = np.array(
        [[field(d, k) - field(-d, k) for k in range(3)] for d in step * np.eye(3)]
    )[..., 3:]
    size = np.abs(slopes).max(axis=(0, 1, 2))
    assert np.all(np.abs(np.trace(slopes)) < 1e-6 * size)
    assert np.all(np.abs(slopes - slopes.swapaxes(0, 1)) < 1e-6 * size)


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize(("degree", "m"), [(1, 0), (3, 2), (8, 8), (15, 0), (15, 7)])
@pytest.mark.parametrize("near_a_focus", [False, True])
def test_spheroidal_potential_is_legendres(degree, m, internal, near_a_focus):
    shape, probes, step = spheroid(0.06), random_probes(1), 1e-7
    if near_a_focus:  # where the series of the radial functions converge slowly
        middle = shape.centre + 0.064 * shape.axes[:, 2]
        probes = point_coils(middle + 0.02 * probes.points, probes.normals)

    def potential(points):
        x, y, z = ((points - shape.centre) @ shape.axes).T
        a = (
            np.sqrt(x**2 + y**2 + (z - 0.06) ** 2)
            + np.sqrt(x**2 + y**2 + (z + 0.06) ** 2)
        ) / 2
        if internal:
            radial = np.array(
                [special.lqmn(m, degree, xi)[0][m, degree] for xi in a / 0.06]
            )
        else:
            legendre = np.polynomial.Legendre.basis(degree).deriv(m)
            radial = legendre(a / 0.06) * ((a / 0.06) ** 2 - 1) ** (m / 2)
        return radial * special.lpmv(m, degree, z / a) * np.cos(m * np.arctan2(y, x))

    shift = step * probes.normals
    expected = potential(probes.points + shift) - potential(probes.points - shift)
    actual = spheroidal_basis(probes, shape, 15, internal)[
        :, degree * (degree + 1) + m - 1
    ]
    assert metrics.subspace_angles(actual, expected)[0] < 1e-4


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("focus", [0.0, 1e-9, 1e-5])
def test_spheroid_becomes_a_sphere(focus, internal):
    shape = Spheroid(np.zeros(3), np.eye(3), 0.1, np.sqrt(0.01 - focus**2))
    probes = random_probes(2)
    expected = spherical_basis(probes, np.zeros(3), 15, internal)
    error = spheroidal_basis(probes, shape, 15, internal) - expected
    assert np.all(
        np.linalg.norm(error, axis=0) < 1e-6 * np.linalg.norm(expected, axis=0)
    )


def test_points_on_the_axis_are_no_special_case():
    shape = Spheroid(np.zeros(3), np.eye(3), 0.1, 0.08)
    on = point_coils(np.tile([0, 0, 0.12], (3, 1)), np.eye(3))
    beside = point_coils(on.points + [1e-10, 0, 0], np.eye(3))  # noqa: RUF005
    for basis in (
        lambda probes: spherical_basis(probes, np.zeros(3), 4),
        lambda probes: spheroidal_basis(probes, shape, 4),
    ):
        assert relative_error(basis(on), basis(beside)) < 1e-7
        assert np.abs(basis(on)[0]).max() > 0


def test_first_order_is_a_magnetic_dipole_and_a_uniform_field():
    probes = random_probes(3)
    inside = spherical_basis(probes, np.zeros(3), 1)
    dipoles = magnetic_dipole_basis(probes, np.zeros((1, 3)))
    assert metrics.subspace_angles(dipoles, inside).max() < 1e-9
    outside = spherical_basis(probes, np.zeros(3), 1, internal=False)
    assert metrics.subspace_angles(probes.normals, outside).max() < 1e-9


@given(seeds, st.floats(0.02, 0.07))
def test_spheroid_is_found_along_any_axis(seed, focus):
    shape = spheroid(focus, seed)
    sphere = Rotation.random(200, seed + 1).apply([0, 0, 1.0])
    points = (sphere * [shape.minor, shape.minor, shape.major]) @ shape.axes.T
    fitted = fit_spheroid(points + shape.centre)
    assert (fitted.major, fitted.minor) == pytest.approx(
        (shape.major, shape.minor), 1e-5
    )
    assert abs(fitted.axes[:, 2] @ shape.axes[:, 2]) == pytest.approx(1)


@pytest.mark.parametrize(
    "make", [simulation.make_squid_array, simulation.make_opm_array]
)
def test_current_dipoles_match_mne(make):
    info, centre = make(), np.array([0, 0.01, 0.04])
    positions = centre + np.array([[0.05, 0, 0.01], [-0.01, 0.03, 0.05]])
    expected = sphere_forward(info, positions, centre)["sol"]["data"]
    actual = simulation.current_dipole_fields(
        info, np.repeat(positions, 3, axis=0), np.tile(np.eye(3), (2, 1)), centre
    )
    assert relative_error(actual, expected) < 1e-5


def test_external_basis_spans_matlabs(data):
    info = mne.io.read_info(data / "neuromag/test-ave.fif.gz")
    ours = spherical_basis(channel_coils(info["chs"][:306]), np.zeros(3), 3, False)
    stored = loadmat(data / "neuromag/sss_data.mat")["SNout0040"]
    theirs = np.c_[stored.real, stored.imag[:, stored.imag.std(axis=0) > 1e-3]]
    scale = np.tile([1, 1, 100], 102)[:, np.newaxis]
    assert metrics.subspace_angles(theirs, scale * ours).max() < 0.05


@given(seeds)
def test_radial_fields_obey_unsolds_theorem_up_to_the_highest_order(seed):
    points = np.random.default_rng(seed).normal(0, 0.06, (30, 3))
    r, degrees = np.linalg.norm(points, axis=1, keepdims=True), np.arange(1, 21)
    fields = spherical_basis(point_coils(points, points / r), np.zeros(3), 20)
    powers = np.add.reduceat(fields**2, degrees**2 - 1, axis=1)
    sizes = 4e-7 * np.pi * (degrees + 1) / r ** (degrees + 2)
    expected = sizes**2 * (2 * degrees + 1) / (4 * np.pi)
    np.testing.assert_allclose(powers, expected, rtol=1e-8)


@given(seeds)
def test_coils_of_any_size_read_the_sum_of_their_points(seed):
    rng = np.random.default_rng(seed)
    normals = np.repeat(rng.standard_normal((12, 3)), rng.integers(1, 20, 12), axis=0)
    points = point_coils(rng.normal(0.08, 0.01, normals.shape), normals)
    owners = np.sort(rng.integers(5, size=len(normals)))
    weights = (owners == np.unique(owners)[:, None]) * rng.standard_normal(len(owners))
    summed = spherical_basis(points.mixed(weights), np.zeros(3), 5)
    expected = weights @ spherical_basis(points, np.zeros(3), 5)
    np.testing.assert_allclose(summed, expected, rtol=1e-8)
