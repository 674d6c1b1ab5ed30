"""The head: the subject's anatomy, or a template fitted to what is known of it."""

import os
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.polynomial.polynomial import polyvander
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .._utils.arguments import arg
from .._utils.linalg import unit_columns
from .._utils.log import capture_mne_warnings, log
from .._utils.types import Bem, FloatArray, IntArray, PathLike
from ..io.reading import existing_file, read_file
from .coils import move
from .helmet import fit_helmet_sphere, fit_sphere
from .poses import recorded_pose
from .sensors import Sensors

# Usual distance from the scalp to the nearest sensors.
_GAP_ON_SCALP, _GAP_DEWAR = 0.007, 0.022
# How far the skull may be off, in metres, with a digitised scalp and without.
_SHAPE_ERROR, _GUESS_ERROR = 0.005, 0.015
_FIDUCIALS = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
_POWERS = np.array([p for p in product(range(7), repeat=3) if sum(p) in (5, 6)])
_MRI_ERROR = 0.003  # metres: that of a usual coregistration


@dataclass(frozen=True)
class Anatomy:
    """The arguments that name a subject's anatomy."""

    bem: Bem | None = None
    trans: mne.Transform | PathLike | None = None
    subject: str | None = None
    subjects_dir: PathLike | None = None

    def __post_init__(self) -> None:
        if not self.given and (self.trans is not None or self.subjects_dir is not None):
            raise ValueError(
                f"{arg('trans')} and {arg('subjects_dir')} need an anatomy: "
                f"{arg('bem', ...)} or {arg('subject', ...)}."
            )

    @property
    def given(self) -> bool:
        """Whether there is any."""
        return self.bem is not None or self.subject is not None


@dataclass(frozen=True)
class Spheroid:
    """A prolate spheroid; the last column of ``axes`` is its long axis."""

    centre: FloatArray
    axes: FloatArray
    major: float
    minor: float

    @property
    def focus(self) -> float:
        """Distance from the centre to either focus."""
        return float(np.sqrt(max(self.major**2 - self.minor**2, 0.0)))


def fit_spheroid(points: FloatArray) -> Spheroid:
    """Fit a prolate spheroid along any axis."""
    start, radius = fit_sphere(points)
    spread = np.linalg.eigh(np.cov(points.T))[1]

    def misfit(x: FloatArray) -> FloatArray:
        # On a spheroid the distances to the two foci add up to the long axis.
        local = points - x[4:]
        foci = np.linalg.norm([local - x[:3], local + x[:3]], axis=-1)
        return foci.mean(axis=0) - x[3]

    tight = {"xtol": 1e-12, "ftol": 1e-12, "gtol": 1e-14}
    guesses = (np.r_[0.4 * radius * axis, radius, start] for axis in spread.T[1:])
    fits = [least_squares(misfit, guess, **tight) for guess in guesses]
    x = min(fits, key=lambda fit: fit.cost).x
    focus = np.linalg.norm(x[:3])
    long_axis = x[:3] / focus if focus > 1e-9 else spread[:, 2]
    across = np.eye(3) - np.outer(long_axis, long_axis)
    wide_axis = np.linalg.eigh(across @ np.cov(points.T) @ across)[1][:, -1]
    return Spheroid(
        centre=x[4:],
        axes=np.c_[wide_axis, np.cross(long_axis, wide_axis), long_axis],
        major=float(x[3]),
        minor=float(np.sqrt(max(x[3] ** 2 - focus**2, 0.0))),
    )


def surface_normals(points: FloatArray, triangles: IntArray) -> FloatArray:
    """Return a unit normal at each vertex of a mesh."""
    corners = points[triangles]
    faces = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = np.zeros(points.shape)
    np.add.at(normals, triangles, faces[:, np.newaxis])
    return unit_columns(normals.T).T


@dataclass(frozen=True)
class Head:
    """A head, in the frame that ``dev_head_t`` leads to.

    Attributes
    ----------
    scalp, skull : array, shape (n_vertices, 3)
        Points of the scalp and of the inner skull.
    triangles : array, shape (n_triangles, 3)
        The inner skull's mesh.
    centre : array, shape (3,)
        Centre of the sphere that fits the inner skull.
    source : str
        What the head was made from.
    error : float
        How far the true skull may be from this one, in metres.
    axes : array, shape (3, 3) | None
        Right, front and up as columns, if they had to be guessed from the sensors.
    warnings : list of str
        Why a better source could not be used.
    is_misplaced : bool
        Whether that is surely the fault of ``dev_head_t``, and not of the template.
    """

    scalp: FloatArray
    skull: FloatArray
    triangles: IntArray
    centre: FloatArray
    source: str
    error: float
    axes: FloatArray | None = None
    warnings: tuple[str, ...] = ()
    is_misplaced: bool = False

    @property
    def radius(self) -> float:
        """The mean distance of the inner skull from its centre."""
        return float(np.linalg.norm(self.skull - self.centre, axis=1).mean())

    def normalised(self, points: FloatArray) -> FloatArray:
        """Return points as right, front and up from the centre, in skull radii."""
        local = (points - self.centre) / self.radius
        return local if self.axes is None else local @ self.axes

    @cached_property
    def _directions(self) -> KDTree:
        directions = unit_columns((self.skull - self.centre).T).T
        return KDTree(directions, balanced_tree=False)  # quicker to build

    def height(self, points: FloatArray) -> FloatArray:
        """Return how far points lie outside the inner skull, along the radius."""
        local = points - self.centre
        beneath = (
            self.skull[self._directions.query(unit_columns(local.T).T)[1]] - self.centre
        )
        return np.linalg.norm(local, axis=1) - np.linalg.norm(beneath, axis=1)

    @cached_property
    def _volume_shares(self) -> FloatArray:
        """The share of the skull's volume that lies under the triangles up to each."""
        corners = self.skull[self.triangles] - self.centre
        volume = np.cumsum(np.abs(np.linalg.det(corners)))
        return np.asarray(volume / volume[-1])

    def brain_points(self, count: int, reach: float = 1.0) -> FloatArray:
        """Fill the inner skull evenly, out to a fraction ``reach`` of its size.

        The points move with the head, so nothing depends on the frame.
        """
        steps = np.arange(count) + 0.5
        chosen = self.triangles[np.searchsorted(self._volume_shares, steps / count)]
        corners = self.skull[chosen] - self.centre
        # Multiples of these irrational numbers spread evenly over the unit cube.
        radial, u, v = np.outer([0.6180339887, 0.7548776662, 0.5698402910], steps) % 1
        weights = np.c_[1 - np.sqrt(u), np.sqrt(u) * (1 - v), np.sqrt(u) * v]
        surface = np.einsum("pc,pck->pk", weights, corners)
        return self.centre + reach * np.cbrt(radial)[:, np.newaxis] * surface

    def depth(self, points: FloatArray) -> FloatArray:
        """Return each point's distance from the scalp."""
        return np.asarray(KDTree(self.scalp).query(points)[0])


def make_head(
    scalp: FloatArray, skull: FloatArray, tris: IntArray, source: str, error: float
) -> Head:
    """Return a head about the centre of its inner skull."""
    return Head(scalp, skull, tris, fit_sphere(skull)[0], source, error)


def _monomials(directions: FloatArray) -> FloatArray:
    """Span the spherical harmonics up to order 6."""
    x, y, z = polyvander(directions.T, 6).transpose(0, 2, 1)
    return (x[_POWERS[:, 0]] * y[_POWERS[:, 1]] * z[_POWERS[:, 2]]).T


@dataclass(frozen=True)
class _Template:
    """fsaverage about its own centre, with the scalp as a smooth radius."""

    head: Head
    fiducials: FloatArray
    radius_terms: FloatArray

    def height(self, points: FloatArray) -> FloatArray:
        """Return how far points lie above the scalp, along the radius."""
        radii = np.linalg.norm(points, axis=1)
        return radii - _monomials(points / radii[:, np.newaxis]) @ self.radius_terms

    def scalp_along(self, directions: FloatArray) -> FloatArray:
        """Return the points of the scalp in unit directions from the centre."""
        radii = _monomials(directions) @ self.radius_terms
        return self.head.centre + radii[:, np.newaxis] * directions

    def placed(
        self, linear: FloatArray, centre: FloatArray, source: str, error: float
    ) -> Head:
        """Return the template, stretched and turned by ``linear``, at a centre."""
        scalp, skull = (
            (points - self.head.centre) @ linear.T + centre
            for points in (self.head.scalp, self.head.skull)
        )
        return make_head(scalp, skull, self.head.triangles, source, error)


@cache
def read_template() -> _Template:
    """Return fsaverage, as MNE ships it, in its head frame."""
    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    to_head = np.linalg.inv(mne.read_trans(folder / "fsaverage-trans.fif")["trans"])
    with capture_mne_warnings():
        files = (folder / f"fsaverage-{x}.fif" for x in ("head", "inner_skull-bem"))
        scalp, skull = (mne.read_bem_surfaces(file)[0] for file in files)
        marks = mne.io.read_fiducials(folder / "fsaverage-fiducials.fif")
    points = (move(to_head, surface["rr"]) for surface in (scalp, skull))
    head = make_head(next(points), next(points), skull["tris"], "the template", 0.0)
    by_name = {mark["ident"]: mark["r"] for mark in marks[0]}
    fiducials = move(to_head, np.array([by_name[name] for name in _FIDUCIALS]))
    local = head.scalp - head.centre
    radii = np.linalg.norm(local, axis=1)
    # Capping the radius keeps the face and the neck from rippling the fit.
    terms = np.linalg.lstsq(
        _monomials(local / radii[:, np.newaxis]), radii.clip(max=0.115), rcond=None
    )[0]
    return _Template(head, fiducials - head.centre, terms)


def _linear(x: FloatArray) -> FloatArray:
    """Turn by x[3:6], after scaling by exp(x[6]) and stretching by exp(x[7:])."""
    return Rotation.from_rotvec(x[3:6]).as_matrix() * np.exp(x[6] + x[7:])


def _head_shape(info: mne.Info) -> tuple[FloatArray, dict[int, FloatArray]]:
    """Return the digitised points of the scalp, and the fiducials by their names."""
    dig = [p for p in info["dig"] or [] if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    dig = [p for p in dig if np.isfinite(p["r"]).all() and np.any(p["r"])]
    marks = {p["ident"]: p["r"] for p in dig if p["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    kinds = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG)
    shape = np.array([p["r"] for p in dig if p["kind"] in kinds], float)
    return shape.reshape(-1, 3), marks


def is_digitised_in_metres(info: mne.Info) -> bool:
    """Tell whether the head shape, if there is one, has the size of a head."""
    shape = _head_shape(info)[0]
    return not len(shape) or bool(np.median(np.linalg.norm(shape, axis=1)) <= 1)


def _fit_to_digitisation(info: mne.Info, tolerance: float | None) -> Head | None:
    """Fit the template to the head shape and fiducials, if there are enough."""
    shape, marks = _head_shape(info)
    if not is_digitised_in_metres(info):
        raise ValueError(
            "The digitised points lie metres from the head's origin. They must be "
            "in metres: divide millimetres by 1000."
        )
    shape = shape[(shape[:, 2] > 0.015) | (shape[:, 1] < 0.03)]  # not the face
    shape = shape[:: len(shape) // 500 + 1]
    known = [name in marks for name in _FIDUCIALS]
    if len(shape) < 4 and not all(known):
        return None
    template = read_template()
    fiducials = np.reshape([marks[x] for x in _FIDUCIALS if x in marks], (-1, 3))
    start = np.r_[template.head.centre, np.zeros(7)]
    # How far heads differ from the template: in metres, radians and log size.
    spread = np.r_[[0.015] * 3, [0.1] * 3, 0.2, [0.04] * 3]

    def misfit(x: FloatArray) -> FloatArray:
        inverse = np.linalg.inv(_linear(x))
        surface = template.height((shape - x[:3]) @ inverse.T) / 0.004
        marked = (fiducials - x[:3]) @ inverse.T - template.fiducials[known]
        return np.r_[surface, marked.ravel() / 0.008, (x - start) / spread]

    ftol = tolerance or 1e-8
    x = least_squares(misfit, start, loss="soft_l1", x_scale=spread, ftol=ftol).x
    has_shape = len(shape) >= 4
    source = f"a template fitted to the {'head shape' if has_shape else 'fiducials'}"
    error = _SHAPE_ERROR if has_shape else _GUESS_ERROR
    return template.placed(_linear(x), x[:3], source, error)


def _fit_to_sensors(
    positions: FloatArray, on_scalp: bool, tolerance: float | None
) -> Head:
    """Seat the template in an array, using nothing but the array's own shape."""
    template, gap = read_template(), _GAP_ON_SCALP if on_scalp else _GAP_DEWAR
    centre, radius = fit_helmet_sphere(positions)
    local = positions - centre
    up = local.mean(axis=0)
    up = up / np.linalg.norm(up) if np.linalg.norm(up) > 1e-6 else np.eye(3)[2]
    across = np.eye(3) - np.outer(up, up)
    front = np.linalg.eigh(across @ local.T @ local @ across)[1][:, -1]
    # Helmets leave the face open, so their rim is higher at the front.
    front *= np.copysign(
        1.0, -np.sum((local @ front) * (local @ up) ** 2 * (local @ up < 0))
    )
    axes = np.c_[np.cross(front, up), front, up]
    local = local @ axes
    size = np.log(np.clip((radius - gap) / 0.095, 0.45, 1.0))
    start = np.r_[np.zeros(6), size, np.zeros(3)]
    spread = np.r_[[0.02] * 3, [0.2] * 3, 0.1, [0.03] * 3]

    def misfit(x: FloatArray) -> FloatArray:
        inside = (local - x[:3]) @ np.linalg.inv(_linear(x)).T
        slack = np.exp(x[6]) * template.height(inside) - gap
        # A sensor may stand off the head, but cannot be in it.
        cost = slack / 0.02 + np.minimum(slack, 0) / 0.002
        return np.r_[cost * np.sqrt(50 / len(cost)), (x - start) / spread]

    ftol = tolerance or 1e-12
    x = least_squares(misfit, start, x_scale=spread, ftol=ftol, xtol=1e-12).x
    source = "a template fitted to the sensors"
    head = template.placed(
        axes @ _linear(x), centre + axes @ x[:3], source, _GUESS_ERROR
    )
    return replace(head, axes=axes)


def _read_surfaces(anatomy: Anatomy) -> list[dict[str, Any]]:
    items = anatomy.bem if isinstance(anatomy.bem, list | tuple) else [anatomy.bem]
    items = [item for item in items if item is not None]
    if anatomy.subject is not None:
        root = anatomy.subjects_dir or mne.get_config("SUBJECTS_DIR")
        if root is None:
            raise ValueError(
                f"{arg('subject', ...)} needs {arg('subjects_dir', ...)}, FreeSurfer's "
                "folder."
            )
        folder = existing_file(Path(root, anatomy.subject, "bem"), "BEM folder")
        for name, ident in (
            ("inner_skull", FIFF.FIFFV_BEM_SURF_ID_BRAIN),
            ("outer_skin", FIFF.FIFFV_BEM_SURF_ID_HEAD),
        ):
            if (folder / f"{name}.surf").exists():
                points, triangles = mne.read_surface(folder / f"{name}.surf")
                items.append({"id": ident, "rr": points / 1e3, "tris": triangles})
        # Names that begin with a point include the "._" files of macOS.
        bems, heads = (sorted(folder.glob(f"[!.]*-{x}.fif")) for x in ("bem", "head"))
        items += bems[:1] + heads
    surfaces = []
    for item in items:
        if isinstance(item, str | os.PathLike):
            surfaces += read_file(item, "bem surfaces")
        elif isinstance(item, dict):
            surfaces += item.get("surfs", [item])
    return surfaces


def _from_anatomy(anatomy: Anatomy) -> Head:
    trans = anatomy.trans
    if isinstance(trans, str | os.PathLike):
        trans = read_file(trans, "transform")
    frames = {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}
    if not isinstance(trans, dict) or {trans["from"], trans["to"]} != frames:
        raise ValueError(
            "The anatomy is in MRI coordinates. Pass the head-to-MRI transform, or the "
            f"path of the -trans.fif file, as {arg('trans', ...)}."
        )
    to_head = trans["trans"]
    if trans["to"] == FIFF.FIFFV_COORD_MRI:
        to_head = np.linalg.inv(to_head)
    by_id = {surface.get("id"): surface for surface in _read_surfaces(anatomy)[::-1]}
    if FIFF.FIFFV_BEM_SURF_ID_BRAIN not in by_id:
        raise ValueError(
            "The anatomy has no inner-skull surface. Pass a BEM from "
            f"mne.make_bem_model as {arg('bem', ...)}, or a subject with "
            "bem/inner_skull.surf."
        )
    inner = by_id[FIFF.FIFFV_BEM_SURF_ID_BRAIN]
    skull = move(to_head, inner["rr"])
    if FIFF.FIFFV_BEM_SURF_ID_HEAD in by_id:
        scalp = move(to_head, by_id[FIFF.FIFFV_BEM_SURF_ID_HEAD]["rr"])
    else:
        log("The anatomy has no scalp: taking it 12 mm outside the inner skull")
        outward = skull - skull.mean(axis=0)
        scalp = skull + 0.012 * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    return make_head(scalp, skull, inner["tris"], "the subject's anatomy", _MRI_ERROR)


def _is_inside(head: Head, positions: FloatArray, margin: float = 0.0) -> bool:
    """Tell whether the sensors surround the brain, and stay out of it."""
    gaps = head.height(positions)
    return bool(np.quantile(gaps, 0.03) > -margin and gaps.min() < 0.07 + margin)


def stated_head(info: mne.Info, anatomy: Anatomy) -> Head | None:
    """Return the head as the anatomy or the digitisation has it, wherever that is."""
    if info["dev_head_t"] is None:
        return None
    return _from_anatomy(anatomy) if anatomy.given else _fit_to_digitisation(info, None)


def find_head(
    info: mne.Info,
    sensors: Sensors,
    anatomy: Anatomy,
    pose: FloatArray | None = None,
    tolerance: float | None = None,
) -> Head:
    """Return the best head there is, for the recorded pose unless one is given.

    With a ``tolerance``, the template's fit stops once its cost changes by that share.
    """
    positions = move(recorded_pose(info) if pose is None else pose, sensors.positions)
    if anatomy.given:
        if not _is_inside(own := _from_anatomy(anatomy), positions):
            raise ValueError(
                "The anatomy does not lie inside the sensor array. Check "
                f'{arg("trans")} and info["dev_head_t"] with mne.viz.plot_alignment.'
            )
        return own
    head = None if info["dev_head_t"] is None else _fit_to_digitisation(info, tolerance)
    if head is not None and _is_inside(head, positions):
        return head
    seated = _fit_to_sensors(positions, sensors.on_scalp, tolerance)
    if head is None:
        return seated
    warning = (
        "The digitised head does not lie inside the sensor array, so it is not used. "
        'Check info["dev_head_t"] with mne.viz.plot_alignment.'
    )
    is_misplaced = not _is_inside(head, positions, head.error)
    return replace(seated, warnings=(warning,), is_misplaced=is_misplaced)
