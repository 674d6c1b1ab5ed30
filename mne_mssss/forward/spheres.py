"""Overlapping spheres that cover the brain."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from .._utils.arguments import check_count, check_type
from .._utils.log import log, warn
from .._utils.threads import call_context
from .._utils.types import Bem, FloatArray, PathLike, Verbose
from .coils import move
from .head import Anatomy, Head, find_head
from .poses import recorded_pose
from .sensors import IDEAL, read_sensors

MAX_ORIGINS = 8
_SENSOR_CLEARANCE = 0.005


@dataclass(frozen=True)
class SphereFit:
    """Spheres for multi-origin SSS, as :func:`fit_spheres` returns them.

    Attributes
    ----------
    origins : array, shape (n_spheres, 3)
        Centres in metres: in the head frame, or in the device frame for a
        recording that has no device-to-head transform.
    radii : array, shape (n_spheres,)
        The largest radii, in metres, that stay inside the scalp and 5 mm clear
        of every sensor.
    coverage : float
        Fraction of the inner skull's volume that lies in at least one sphere.
    """

    origins: FloatArray
    radii: FloatArray
    coverage: float


def _walls(head: Head, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the points that bound a sphere, and the room each one needs."""
    room = np.r_[np.zeros(len(head.scalp)), np.full(len(positions), _SENSOR_CLEARANCE)]
    return np.vstack([head.scalp, positions]), room


def measure_spheres(
    origins: FloatArray, head: Head, positions: FloatArray
) -> SphereFit:
    """Return the largest allowed spheres about given origins, with their coverage."""
    to_sensors = KDTree(positions).query(origins)[0] - _SENSOR_CLEARANCE
    radii = np.minimum(head.depth(origins), to_sensors)
    distances = np.linalg.norm(head.brain_points(50_000)[:, None] - origins, axis=-1)
    return SphereFit(origins, radii, float(np.mean((distances < radii).any(axis=1))))


def cover_brain(head: Head, positions: FloatArray, n_spheres: int) -> SphereFit:
    """Find the spheres that together hold the most brain."""
    brain = head.brain_points(4000)
    walls, room = _walls(head, positions)

    def distances(origins: FloatArray, points: FloatArray) -> FloatArray:
        squares = np.sum(origins**2, 1)[:, None] + np.sum(points**2, 1)
        return np.sqrt(np.maximum(squares - 2 * origins @ points.T, 1e-12))

    def pull(
        weights: FloatArray, origins: FloatArray, points: FloatArray
    ) -> FloatArray:
        return weights.sum(axis=1, keepdims=True) * origins - weights @ points

    def uncovered(x: FloatArray, blur: float) -> tuple[float, FloatArray]:
        # Softening the spheres' edges and the nearest wall gives a gradient.
        origins = x.reshape(-1, 3) / 100
        to_walls, to_brain = distances(origins, walls), distances(origins, brain)
        nearest = (to_walls - room).min(axis=1, keepdims=True)
        shares = np.exp((nearest - to_walls + room) / (blur / 8))
        total = shares.sum(axis=1, keepdims=True)
        radii = nearest - blur / 8 * np.log(total)
        outside = 0.5 + 0.5 * np.tanh((to_brain - radii) / (2 * blur))
        missed = outside.prod(axis=0)
        slope = missed * (1 - outside) / (blur * len(brain))
        growth = pull(shares / total / to_walls, origins, walls)
        gradient = pull(slope / to_brain, origins, brain)
        gradient -= slope.sum(axis=1, keepdims=True) * growth
        # The logarithm keeps the optimum sharp when nearly all is covered.
        share = missed.mean() + 1e-9
        return float(np.log(share)), gradient.ravel() / (100 * share)

    middle = brain.mean(axis=0)
    axes = np.linalg.eigh(np.cov(brain.T))[1].T
    axes *= np.sign(np.sum(((brain - middle) @ axes.T) ** 3, axis=0))[:, np.newaxis]
    angles = 2 * np.pi * np.arange(n_spheres) / n_spheres
    fits = []
    for first, second in ((2, 1), (1, 2), (2, 0)):
        ring = np.c_[np.cos(angles), np.sin(angles)] @ axes[[first, second]]
        x = 100 * (middle + 0.015 * ring).ravel()  # centimetres suit the optimiser
        for blur in (0.002, 0.0007):
            options = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 150}
            fit = minimize(uncovered, x, (blur,), "L-BFGS-B", True, options=options)
            x = fit.x
        fits.append(fit)
    origins = min(fits, key=lambda fit: round(fit.fun, 4)).x.reshape(-1, 3) / 100
    return measure_spheres(origins[np.argsort(origins @ axes[2])], head, positions)


def fit_spheres(
    info: mne.Info,
    n_spheres: int = 2,
    *,
    bem: Bem | None = None,
    trans: mne.Transform | PathLike | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    verbose: Verbose = None,
) -> SphereFit:
    """Find spheres that cover the brain, inside the scalp and clear of the sensors.

    The head is the subject's anatomy if that is given, else a template fitted to
    the digitisation, else a template fitted to the sensors.

    Parameters
    ----------
    info : Info
        The measurement info.
    n_spheres : int
        How many, from 1 to 8.
    bem : ConductorModel | path-like | list | None
        The inner skull, and the scalp if you have it: surfaces, or their files.
    trans : Transform | path-like | None
        The head-to-MRI transform, for ``bem`` or ``subject``.
    subject : str | None
        A FreeSurfer subject whose ``bem`` folder has the surfaces.
    subjects_dir : path-like | None
        FreeSurfer's folder of subjects.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    spheres : SphereFit
        Pass its ``origins`` as ``origin`` with ``method="msss"``.

    References
    ----------
    - McPherson (2025), dissertation, University of Washington.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> one, two = (ms.fit_spheres(info, count, verbose=False) for count in (1, 2))
    >>> two.coverage > one.coverage
    True
    """
    check_type(info, (mne.Info,), "an Info, such as raw.info")
    check_count("n_spheres", n_spheres, 1, MAX_ORIGINS)
    with call_context(verbose):
        sensors = read_sensors(info, IDEAL)
        positions = move(recorded_pose(info), sensors.positions)
        anatomy = Anatomy(bem, trans, subject, subjects_dir)
        head = find_head(info, sensors, anatomy)
        log(f"The head is {head.source}")
        warn(*sensors.warnings, *head.warnings)
        return cover_brain(head, positions, n_spheres)
