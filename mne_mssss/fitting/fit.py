"""From options and a recording to a fitted filter."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.linalg import svd
from .._utils.log import held_back, listed, log
from .._utils.threads import milestone
from .._utils.types import Data, FloatArray, IntArray
from ..bases.protocol import InternalSpace
from ..geometry.poses import recorded_pose, rigid
from ..geometry.sensors import read_sensors
from ..io.reading import blaming
from ..movement.compensation import Movement
from ..movement.trajectory import Trajectory
from ..noise.room import open_room
from ..problem.coregistration import choose_frame, coregister
from ..problem.external import (
    ExternalSpace,
    measured_patterns,
    warn_if_internal,
    warn_if_projected,
)
from ..problem.measurements import Measurements
from ..problem.model import SpatialModel
from ..problem.origins import Origins
from ..problem.setup import Setup
from ..solvers.protocol import Problem, Solution
from ..streaming.screening import screened
from ..streaming.statistics import excerpt
from .expansion import choose_expansion
from .options import Options

# Output patterns weaker than this would drown in the rounding of a saved file.
_RANK_TOLERANCE = 1e-4
# Clean data come out as large as they went in, give or take this.
_GROWTH_TOLERATED = 1.05
_USUAL_ROOM_COMPONENTS = 8  # as in Helle et al. (2021)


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
    user_patterns : array, shape (n_good, n_patterns)
        The scaled patterns that the user has named as interference.
    """

    options: Options
    setup: Setup
    internal: InternalSpace
    external: ExternalSpace
    user_patterns: FloatArray
    plain: SpatialModel
    bands: Sequence[SpatialModel]
    harmonics: IntArray | None = None
    rank: int | None = None
    solution: Solution = field(default_factory=lambda: Solution([]))

    def following(self, trajectory: Trajectory, n_times: int) -> Movement:
        """Return the filter along a run's trajectory."""
        return Movement(
            trajectory,
            n_times,
            self.options.time.mc_interp,
            self.plain,
            self.bands,
            None if self.harmonics is None else self.internal.origins.mean(axis=0),
            self.setup.coreg.destination,
            self.setup.coreg.pose,
            keeps_offsets=self.options.matches_mne,
        )


def _with_definite_rank(
    bands: Sequence[SpatialModel], pose: FloatArray
) -> tuple[list[SpatialModel], int]:
    """Drop output patterns that are too weak to count, and count the rest."""
    sensors = bands[0].sensors
    matrices = [band.recon @ band.at(pose).spatial_filter.unmix for band in bands]
    u, singular, _ = svd(np.hstack([x / sensors.good_scale for x in matrices]))
    rank = int(np.sum(singular > _RANK_TOLERANCE * singular[0]))
    keep = u[:, :rank] @ u[:, :rank].T
    return [replace(band, recon=keep @ band.recon) for band in bands], rank


def _growth(fit: Fit, data: FloatArray) -> float:
    """Return the size of the output over that of the input, at the same sensors."""
    sensors, model = fit.setup.sensors, fit.bands[0]
    solved = replace(model, bad_condition="ignore").at(fit.setup.coreg.pose)
    k, rows = solved.recon.shape[1], ~sensors.is_reference[sensors.good]
    output = solved.patterns[sensors.good, :k] @ (solved.unmix[:k] @ data)
    scale = sensors.scale[sensors.good, np.newaxis]
    before, after = (np.linalg.norm((scale * x)[rows]) for x in (data, output))
    return float(after / before) if before else 0.0


def _without_growth(
    fit_at: Callable[[int | None], tuple[Fit, bool]], measurements: Measurements
) -> Fit:
    """Lower the external order if the usual one enlarges the data.

    Where the two spaces lie close, sensor noise grows by more than a quiet room's
    interference falls. MNE's numbers stand wherever MNE would give any.
    """
    with held_back() as messages:
        fit, mne_accepts = fit_at(None)
    trials = [(0.0, fit, messages)]
    if not mne_accepts:
        with suppress(ValueError):  # bad samples are refused if they are read
            data = excerpt(measurements.recording)[0]
            trials = [(_growth(fit, data), fit, messages)]
    if trials[0][0] > _GROWTH_TOLERATED:
        for order in range(fit.external.order - 1, 0, -1):
            with held_back() as messages, suppress(RuntimeError):  # ill-conditioned
                lower = fit_at(order)[0]
                trials.append((_growth(lower, data), lower, messages))
            if trials[-1][0] <= 1:
                break
    _, best, messages = min(trials, key=lambda trial: trial[0])
    if best is not fit:
        log(
            f"Using {arg('ext_order', best.external.order)}: order "
            f"{fit.external.order} would make these data {trials[0][0]:.1f} times "
            "larger"
        )
    for send, text in messages:
        send(text)
    return best


def _suits_mne(setup: Setup, options: Options) -> bool:
    """Tell whether MNE would find a frame, an origin and usable sensors."""
    types = {ch["coil_type"] for ch in setup.coreg.info["chs"]}
    return (
        (setup.coreg.frame == "head" or options.expansion.coord_frame == "meg")
        and (setup.origins.typed is not None or setup.origins.of_mne is not None)
        and not setup.sensors.unusable
        and bool(options.sensors.ignore_ref or FIFF.FIFFV_COIL_KIT_REF_MAG not in types)
    )


def _fit_at_order(
    options: Options,
    setup: Setup,
    measurements: Measurements,
    measured: tuple[FloatArray, int],
    one_subspace: bool,
    order: int | None,
) -> tuple[Fit, bool]:
    """Fit with an external order or the usual one; tell if MNE would accept that."""
    good, pose, (extension, n_user) = setup.sensors.good, setup.coreg.pose, measured
    plain, internal, external, lowered = choose_expansion(
        setup, options, extension, order
    )
    patterns, kept = plain.patterns(pose)
    warn_if_internal(extension[:, :n_user], patterns[good], external.harmonics[good])
    warn_if_projected(setup.coreg.info, setup.sensors, patterns, external.harmonics)
    # Unless it is typed, only solvers that invert the whole basis mind its condition.
    reaction = "error" if options.solver.inverts_basis else "ignore"
    plain = replace(plain, bad_condition=options.expansion.bad_condition or reaction)
    mne_accepts = options.matches_mne and not lowered and _suits_mne(setup, options)
    fit = Fit(options, setup, internal, external, extension[:, :n_user], plain, [plain])
    if options.basis.matches_mne and options.solver.matches_mne and not one_subspace:
        return fit, mne_accepts

    # Other filters keep one set of components, and so one rank, as the head moves.
    basis = plain.internal.combined(np.eye(plain.recon.shape[1])[:, kept])
    plain = replace(plain, internal=basis, recon=plain.recon[:, kept], reselect=None)
    problem = Problem(setup, plain, kept, internal, external, measurements)
    solution = options.solver.fit(problem)
    if solution.spectrum is not None:
        plain.check_condition(patterns)  # the solver's own models know nothing of it
        internal = replace(internal, order=None, spectrum=solution.spectrum)
    milestone("Checking the filter")
    bands, rank = _with_definite_rank(solution.bands, pose)
    if solution.forward_bias is not None and not options.time.st_only:
        mending = solution.forward_bias(setup, bands[solution.main_band or 0])
        mending.report()
        solution = replace(solution, projectors=mending.projectors)
    fit = replace(fit, internal=internal, plain=plain, bands=bands, solution=solution)
    return replace(fit, harmonics=kept, rank=rank), mne_accepts


def fit_filter(
    inst: Data | mne.Info,
    options: Options,
    trajectory: Trajectory | None = None,
    joinable: bool = False,
) -> Fit:
    """Fit the filter that the options describe to an Info or to data.

    For runs that are to be ``joinable``, it is fitted at the head's mean position, and
    keeps one subspace wherever MNE's numbers allow.
    """
    info = inst if isinstance(inst, mne.Info) else inst.info
    solver, expansion, time = options.solver, options.expansion, options.time
    unregularised = replace(expansion, regularize=None)
    if solver.projects and options.basis.keeps_orders(unregularised):
        expansion = unregularised
    sensors = read_sensors(info, options.sensors, solver.usual_mag_scale)
    if inst is not info:
        sensors = screened(inst, sensors, time.skipped)
    frame = choose_frame(info, expansion.coord_frame, time)
    pose = recorded = rigid(recorded_pose(info))
    if trajectory is not None:
        pose = trajectory.mean_pose(0, inst.n_times)
    coreg = coregister(info, sensors, options.anatomy, frame, pose, time.destination)
    room = None
    if (source := options.extension.empty_room) is not None:
        with blaming(source):
            room, sensors = open_room(source, sensors, info)
    measurements = solver.screen(Measurements(inst, sensors, time.skipped, room))
    sensors = measurements.sensors
    if bads := names_where(sensors.names, ~sensors.good):
        log(f"Reconstructing bad channels: {listed(bads)}")
    one_subspace = joinable and not (options.matches_mne and time.head_pos is not None)
    is_at_mean = one_subspace or solver.learns
    coreg = replace(coreg, sensors=sensors, pose=pose if is_at_mean else recorded)
    origins = Origins(coreg, expansion, spheroid_from_sensors=solver.projects)
    setup = Setup(coreg, origins, expansion, solver.chooses_patterns)
    count = 0 if solver.models_room else _USUAL_ROOM_COMPONENTS
    measured = measured_patterns(info, sensors, options.extension, room, count)
    one_subspace |= trajectory is not None and not options.matches_mne
    fit_at = partial(
        _fit_at_order, options, setup, measurements, measured, one_subspace
    )
    is_free = expansion.ext_order is None and not time.st_only
    if inst is info or solver.chooses_patterns or not is_free:
        return fit_at(None)[0]
    return _without_growth(fit_at, measurements)
