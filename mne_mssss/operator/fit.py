"""From options and a recording to a fitted filter."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from .._utils.channels import names_where
from .._utils.linalg import svd
from .._utils.log import held_back, listed, log, warn
from .._utils.types import FloatArray, IntArray
from ..bases.reduction import InternalSpace
from ..fields.patterns import harmonic_degrees
from ..fitting.coregistration import Scene, choose_frame
from ..fitting.external import ExternalSpace, measured_patterns, warn_if_internal
from ..fitting.findings import Findings
from ..fitting.foster import noise_source, with_foster
from ..fitting.measurements import Measurements, take_measurements
from ..fitting.model import SpatialModel
from ..fitting.options import Options
from ..geometry.poses import Trajectory, read_destination, recorded_pose, rigid
from ..geometry.sensors import read_sensors
from ..solvers.auto.solver import learn_models
from ..solvers.iterative import iterative_inverse
from ..streaming.recording import open_recording
from ..streaming.statistics import excerpt
from ..streaming.stream import SpatialFilter
from ..streaming.tsss import SubspaceSplit
from .expansion import choose_expansion

# Output patterns weaker than this would drown in the rounding of a saved file.
_RANK_TOLERANCE = 1e-4
# Clean data come out as large as they went in, give or take this.
_GROWTH_TOLERATED = 1.05


@dataclass(frozen=True)
class Fit:
    """A fitted filter, for any position of the head.

    Attributes
    ----------
    plain : SpatialModel
        The basis with least squares. tSSS always uses this one: a solver that
        shrinks leaves brain signal in its residual, which tSSS would remove.
    bands : list of SpatialModel
        The basis with the chosen solver, for each frequency band.
    harmonics : array of int | None
        Which harmonics were chosen once and for all.
    rank : int | None
        The rank of the output, unless it is the number of internal patterns.
    """

    scene: Scene
    internal: InternalSpace
    external: ExternalSpace
    plain: SpatialModel
    bands: Sequence[SpatialModel]
    harmonics: IntArray | None
    rank: int | None = None
    findings: Sequence[Findings] = ()
    mne_accepts: bool = False

    def spatial_filters(self, pose: FloatArray) -> list[SpatialFilter]:
        """Return the filter of each band."""
        return [band.at(pose).spatial_filter for band in self.bands]

    def subspace_split(self, pose: FloatArray) -> SubspaceSplit:
        """Return the coordinates in which tSSS looks for artefacts."""
        return self.plain.subspace_split(pose)


def _solve_iteratively(
    internal: FloatArray, external: FloatArray, degrees: IntArray, n_sweeps: int
) -> FloatArray:
    return iterative_inverse(np.c_[internal, external], degrees, n_sweeps)


def _with_definite_rank(
    bands: Sequence[SpatialModel], pose: FloatArray
) -> tuple[list[SpatialModel], int]:
    """Drop output patterns that are too weak to count, and count the rest."""
    sensors = bands[0].sensors
    matrices = [band.recon @ band.at(pose).spatial_filter.unmix for band in bands]
    u, singular, _ = svd(np.hstack([x / sensors.scale[sensors.good] for x in matrices]))
    rank = int(np.sum(singular > _RANK_TOLERANCE * singular[0]))
    keep = u[:, :rank] @ u[:, :rank].T
    return [replace(band, recon=keep @ band.recon) for band in bands], rank


def fit_filter(inst: Any, options: Options, trajectory: Trajectory | None) -> Fit:
    """Fit the filter that the options describe to an Info or to data."""
    if options.bases.int_order is not None and options.bases.basis == "leadfield":
        log("int_order does not limit a lead-field basis")
    info = inst if isinstance(inst, mne.Info) else inst.info
    solver, has_room = options.solver, options.extension.empty_room is not None
    is_foster = solver.solver == "foster" and solver.noise_ratio is None
    is_learned = solver.solver == "learned"

    # Sweeps converge fastest when both sensor types weigh as their geometry says.
    sensors = read_sensors(info, options.sensors, solver.solver == "iterative")
    frame = choose_frame(info, options)
    pose = destination = recorded_pose(info)
    if options.time.destination is not None:
        destination = read_destination(options.time.destination)
        if (shift := np.linalg.norm(destination[:3, 3] - pose[:3, 3])) > 0.025:
            warn(
                f"Head position change is over 25 mm ({1e3 * shift:.1f} mm), which adds"
                " noise."
            )
    pose = rigid(pose)
    if trajectory is not None and (is_foster or is_learned):
        pose = trajectory.mean_pose(0, inst.n_times)
    noise = noise_source(solver, has_room) if is_foster else None
    measurements, sensors = take_measurements(
        inst, sensors, options, noise, is_foster or is_learned
    )
    if bads := names_where(sensors.names, ~sensors.good):
        log(f"Reconstructing bad channels: {listed(bads)}")
    scene = Scene(info, sensors, options, frame, pose, destination)

    # A solver that models the empty room has no need of its components as well.
    models_room = is_learned or (isinstance(noise, str) and noise == "empty_room")
    measured, n_user = measured_patterns(
        scene, measurements.room, 0 if models_room else 8
    )
    fit_at = partial(_fit_at_order, scene, measurements, measured, n_user)
    is_free = options.bases.ext_order is None and not options.time.st_only
    if inst is info or is_learned or not is_free:
        return fit_at(None)
    return _without_growth(fit_at, inst)


def _growth(fit: Fit, data: FloatArray) -> float:
    """Return the size of the output over that of the input, at the same sensors."""
    sensors, model = fit.scene.sensors, fit.bands[0]
    solved = replace(model, bad_condition="ignore").at(fit.scene.pose)
    k, rows = solved.recon.shape[1], ~sensors.is_reference[sensors.good]
    output = solved.patterns[sensors.good, :k] @ (solved.unmix[:k] @ data)
    scale = sensors.scale[sensors.good, np.newaxis]
    before, after = (np.linalg.norm((scale * x)[rows]) for x in (data, output))
    return float(after / before) if before else 0.0


def _without_growth(fit_at: Callable[[int | None], Fit], inst: Any) -> Fit:
    """Lower the external order if the usual one enlarges the data.

    Where the two spaces lie close, sensor noise grows by more than a quiet room's
    interference falls. MNE's numbers stand wherever MNE would give any.
    """
    with held_back() as messages:
        fit = fit_at(None)
    trials = [(0.0, fit, messages)]
    if not (fit.scene.options.is_mnes and fit.mne_accepts):
        skip = fit.scene.options.time.skip_by_annotation
        with suppress(ValueError):  # bad samples are refused if they are read
            data = excerpt(open_recording(inst, fit.scene.sensors.good_names, skip))[0]
            trials = [(_growth(fit, data), fit, messages)]
    if trials[0][0] > _GROWTH_TOLERATED:
        for order in range(fit.external.order - 1, 0, -1):
            with held_back() as messages, suppress(RuntimeError):  # ill-conditioned
                lower = fit_at(order)
                trials.append((_growth(lower, data), lower, messages))
            if trials[-1][0] <= 1:
                break
    _, best, messages = min(trials, key=lambda trial: trial[0])
    if best is not fit:
        log(
            f"Using ext_order={best.external.order}: order {fit.external.order} would "
            f"make these data {trials[0][0]:.1f} times larger"
        )
    for send in messages:
        send()
    return best


def _fit_at_order(
    scene: Scene,
    measurements: Measurements,
    measured: FloatArray,
    n_user: int,
    order: int | None,
) -> Fit:
    """Fit with an external order, or with the one that the options imply."""
    options, sensors, pose = scene.options, scene.sensors, scene.pose
    solver = options.solver
    is_learned = solver.solver == "learned"
    must_determine = measurements.noise is not None or solver.solver == "pinv"
    plain, internal, external, lowered = choose_expansion(
        scene, measured, must_determine, order
    )
    patterns, kept = plain.patterns(pose)
    warn_if_internal(
        measured[:, :n_user], patterns[sensors.good], external.harmonics[sensors.good]
    )
    # Unless it is typed, only solvers that invert the whole basis mind its condition.
    reaction = options.bases.bad_condition or ("error" if must_determine else "ignore")
    plain = replace(plain, bad_condition=reaction)
    if solver.solver == "pinv" and options.bases.basis == "spherical":
        accepts = scene.suits_mne and not lowered
        return Fit(scene, internal, external, plain, [plain], None, mne_accepts=accepts)

    # Other filters keep one set of components, and so one rank, as the head moves.
    basis = plain.internal.combined(np.eye(plain.recon.shape[1])[:, kept])
    model = plain = replace(
        plain, internal=basis, recon=plain.recon[:, kept], reselect=None
    )
    if is_learned:
        plain.check_condition(patterns)
        bands, findings, spectrum = learn_models(scene, plain, external, measurements)
        internal = replace(internal, order=None, spectrum=spectrum)
        bands, rank = _with_definite_rank(bands, pose)
        return Fit(scene, internal, external, plain, bands, None, rank, findings)
    if solver.solver == "foster":
        model = with_foster(scene, plain, measurements)
    elif solver.solver == "iterative":
        n_added = external.patterns.shape[1] - len(external.degrees)
        degrees = np.r_[
            harmonic_degrees(kept[-1] + 1)[kept], external.degrees, [1] * n_added
        ]
        solve = partial(
            _solve_iteratively, degrees=degrees, n_sweeps=solver.n_sweeps or 10
        )
        model = replace(plain, solve=solve)
    bands, rank = _with_definite_rank([model], pose)
    return Fit(scene, internal, external, plain, bands, kept, rank)
