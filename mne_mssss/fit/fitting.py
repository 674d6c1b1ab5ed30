"""The two ways to fit a filter: as MNE does, and with one fixed subspace."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import mne
import numpy as np
import scipy
from mne.io.constants import FIFF

from .. import __version__
from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.linalg import condition_number, singular_values, svd, unit_columns
from .._utils.log import held_back, listed, log, warn
from .._utils.threads import log_progress
from .._utils.types import Data, FloatArray, IntArray
from ..forward.patterns import n_harmonics, noise_gain
from ..forward.poses import recorded_pose, rigid
from ..forward.sensors import read_sensors
from ..io.reading import add_filename_to_error
from ..metrics import subspace_angles
from ..movement.compensation import Movement
from ..movement.trajectory import Trajectory
from ..operator.fitted import (
    FittedFilter,
    Header,
    Record,
    channel_noise_gains,
    component_flags,
    digest,
    serializable,
)
from ..options import Options
from ..stream.recording import excerpt, screened
from .bases import InternalSpace
from .diagnostics import LEAST_KEPT
from .external import (
    ExternalSpace,
    build_external,
    measured_patterns,
    warn_if_internal,
    warn_if_projected,
)
from .geometry import Origins, Setup, choose_frame, coregister
from .measurements import Measurements, read_empty_room
from .model import MAX_CONDITION, Decomposition, SpatialModel
from .solvers import Problem, Solution

_PEAK_FRACTION = {"in": 0.98, "in_argmax": 1.0}
_MAX_NOISE_GAIN = 3.0
# Of the channels: a basis that is nearly square fits noise as well as fields.
_MAX_FILL = 0.85
# Below this order, superficial sources are visibly bent.
_FAITHFUL_ORDER = 5
# Output patterns weaker than this would drown in the rounding of a saved file.
_RANK_TOLERANCE = 1e-4
# Clean data come out as large as they went in, give or take this.
_MAX_RMS_RATIO = 1.05
_USUAL_ROOM_COMPONENTS = 8  # as in Helle et al. (2021)


def _starting_orders(
    setup: Setup, parts: Options, n_measured: int
) -> tuple[int, int, bool]:
    """Return orders that fit the channel count, and whether the usual ones did not."""
    options, n = setup.options, int(setup.sensors.good.sum())
    if not parts.basis.keeps_orders(options):
        # The orders steer which mixtures are kept, which must be the same in all runs.
        n, n_measured = len(setup.sensors.good), 0
    typed = options.int_order is not None
    inner, outer = parts.solver.usual_orders
    inner = int(np.max(options.int_order)) if typed else inner
    outer = outer if options.ext_order is None else options.ext_order
    # Unregularised, a full basis would leave tSSS no residual to look at.
    limit = _MAX_FILL * n if parts.solver.projects else n
    too_many = n_harmonics(inner) + n_harmonics(outer) + n_measured > limit
    if too_many and options.ext_order is None:
        outer = 2 if n >= 36 else 1
    room = min(_MAX_FILL * n, limit - n_measured - 1) - n_harmonics(outer)
    while too_many and not typed and inner > 1 and n_harmonics(inner) > room:
        inner -= 1
    return inner, outer, too_many


def _check_count(count: int, setup: Setup) -> None:
    if count > (n := setup.sensors.good.sum()):
        raise ValueError(
            f"The basis has {count} components, more than the {n} good channels. Lower "
            f"or leave out {arg('int_order')}, {arg('ext_order')} and "
            f"{arg('threshold')}, or use {arg('method', 'iterative')}."
        )


def _model(
    setup: Setup, internal: InternalSpace, external: ExternalSpace
) -> SpatialModel:
    sensors, regularize = setup.sensors, setup.options.regularize
    recon = internal.basis(setup.coreg.destination_coils)
    determined = recon.shape[1] + external.patterns.shape[1] <= sensors.good.sum()
    reselect = None
    if internal.order is not None and regularize is not None and determined:
        reselect = _PEAK_FRACTION[regularize]
    return SpatialModel(
        sensors, internal.basis, external.patterns, recon, reselect=reselect
    )


def choose_expansion(
    setup: Setup, parts: Options, measured: FloatArray, ext_order: int | None
) -> tuple[SpatialModel, InternalSpace, ExternalSpace, bool]:
    """Return the least-squares model, its bases, and whether MNE's orders fail.

    An order is lowered only if the user left it out and MNE would refuse its own.
    """
    options, good = setup.options, setup.sensors.good
    inner, outer, refused = _starting_orders(setup, parts, measured.shape[1])
    outer = outer if ext_order is None else ext_order
    _check_count(n_harmonics(outer) + measured.shape[1] + 3, setup)
    harmonics = parts.ext_basis.outside(setup, parts.basis.centre(setup.origins), outer)
    external = build_external(setup.sensors, harmonics, measured)
    must_determine = parts.solver.inverts_basis
    outside = external.patterns[good]
    while True:
        internal = parts.basis.build(setup, inner, external.harmonics)
        model = _model(setup, internal, external)
        if must_determine:
            _check_count(model.recon.shape[1] + outside.shape[1], setup)
        if (
            internal.order is None
            or options.int_order is not None
            or not must_determine
        ):
            break
        patterns = model.patterns(setup.coreg.pose)[0]
        if options.bad_condition is None and options.regularize is not None:
            ill = model.condition_number(patterns) >= MAX_CONDITION
        else:
            ill = False
        refused |= ill
        noisy = refused and inner > 3
        noisy = noisy and noise_gain(patterns[good], outside) > _MAX_NOISE_GAIN
        if inner == 1 or not (ill or noisy):
            break
        inner -= 1
    if internal.order is not None:
        log(f"Orders {internal.order} and {outer} for {good.sum()} channels")
        if options.int_order is None and internal.order < _FAITHFUL_ORDER:
            warn(
                f"This array supports only {arg('int_order', internal.order)}, which "
                "bends the fields of superficial sources. Consider "
                f'{arg("method", "auto")} or "msss".'
            )
    return model, internal, external, refused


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
    least_squares: SpatialModel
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
            self.least_squares,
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


def _rms_ratio(fit: Fit, data: FloatArray) -> float:
    """Return the size of the output over that of the input, at the same sensors."""
    sensors, model = fit.setup.sensors, fit.bands[0]
    solved = replace(model, bad_condition="ignore").at(fit.setup.coreg.pose)
    k, rows = solved.recon.shape[1], ~sensors.is_reference[sensors.good]
    output = solved.patterns[sensors.good, :k] @ (solved.unmix[:k] @ data)
    scale = sensors.scale[sensors.good, np.newaxis]
    before, after = (np.linalg.norm((scale * x)[rows]) for x in (data, output))
    return float(after / before) if before else 0.0


def _with_lower_order(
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
            trials = [(_rms_ratio(fit, data), fit, messages)]
    if trials[0][0] > _MAX_RMS_RATIO:
        for order in range(fit.external.order - 1, 0, -1):
            with held_back() as messages, suppress(RuntimeError):  # ill-conditioned
                lower = fit_at(order)[0]
                trials.append((_rms_ratio(lower, data), lower, messages))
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
    least_squares, internal, external, lowered = choose_expansion(
        setup, options, extension, order
    )
    patterns, kept = least_squares.patterns(pose)
    warn_if_internal(extension[:, :n_user], patterns[good], external.harmonics[good])
    warn_if_projected(setup.coreg.info, setup.sensors, patterns, external.harmonics)
    # Unless it is typed, only solvers that invert the whole basis mind its condition.
    reaction = "error" if options.solver.inverts_basis else "ignore"
    least_squares = replace(
        least_squares, bad_condition=options.expansion.bad_condition or reaction
    )
    mne_accepts = options.matches_mne and not lowered and _suits_mne(setup, options)
    fit = Fit(
        options,
        setup,
        internal,
        external,
        extension[:, :n_user],
        least_squares,
        [least_squares],
    )
    if options.basis.matches_mne and options.solver.matches_mne and not one_subspace:
        return fit, mne_accepts

    # Other filters keep one set of components, and so one rank, as the head moves.
    basis = least_squares.internal.combined(
        np.eye(least_squares.recon.shape[1])[:, kept]
    )
    least_squares = replace(
        least_squares, internal=basis, recon=least_squares.recon[:, kept], reselect=None
    )
    problem = Problem(setup, least_squares, kept, internal, external, measurements)
    solution = options.solver.fit(problem)
    if solution.spectrum is not None:
        least_squares.check_condition(
            patterns
        )  # the solver's own models know nothing of it
        internal = replace(internal, order=None, spectrum=solution.spectrum)
    log_progress("Checking the filter")
    bands, rank = _with_definite_rank(solution.bands, pose)
    if solution.forward_bias is not None and not options.time.st_only:
        bias = solution.forward_bias(setup, bands[solution.main_band or 0])
        bias.report()
        solution = replace(solution, projectors=bias.projectors)
    fit = replace(
        fit,
        internal=internal,
        least_squares=least_squares,
        bands=bands,
        solution=solution,
    )
    return replace(fit, harmonics=kept, rank=rank), mne_accepts


def fit_filter(
    inst: Data | mne.Info,
    options: Options,
    trajectory: Trajectory | None = None,
    common_subspace: bool = False,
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
    sensors = read_sensors(info, options.sensors, solver.default_mag_scale)
    if inst is not info:
        sensors = screened(inst, sensors, time.skipped)
    frame = choose_frame(info, expansion.coord_frame, time)
    pose = recorded = rigid(recorded_pose(info))
    if trajectory is not None:
        pose = trajectory.mean_pose(0, inst.n_times)
    coreg = coregister(info, sensors, options.anatomy, frame, pose, time.destination)
    room = None
    if (source := options.extension.empty_room) is not None:
        with add_filename_to_error(source):
            room, sensors = read_empty_room(source, sensors, info)
    measurements = solver.screen(Measurements(inst, sensors, time.skipped, room))
    sensors = measurements.sensors
    if bads := names_where(sensors.names, ~sensors.good):
        log(f"Reconstructing bad channels: {listed(bads)}")
    one_subspace = common_subspace and not (
        options.matches_mne and time.head_pos is not None
    )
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
    return _with_lower_order(fit_at, measurements)


def _max_info(fit: Fit, kept: IntArray, rank: int) -> dict[str, Any]:
    setup = fit.setup
    if fit.options.time.st_only:
        return {"max_st": {}, "sss_info": {}, "sss_cal": {}, "sss_ctc": {}}
    external = fit.external
    rank += 0 if fit.solution.projectors is None else fit.solution.projectors.shape[1]
    order, components = component_flags(
        fit.internal.order, kept, rank, external.used, external.extended
    )
    spatial = {
        "in_order": order,
        "out_order": external.order,
        "nchan": int(setup.sensors.good.sum()),
        "origin": setup.coreg.stated(fit.internal.origins[0]).astype(np.float32),
        "job": FIFF.FIFFV_SSS_JOB_FILTER,
        "nfree": rank,
        "frame": (
            FIFF.FIFFV_COORD_HEAD
            if setup.coreg.frame == "head"
            else FIFF.FIFFV_COORD_DEVICE
        ),
        "components": components,
    }
    return {"max_st": {}, "sss_info": spatial, **setup.sensors.records}


def _geometry(fit: Fit) -> dict[str, np.ndarray]:
    setup = fit.setup
    # Only what the fit has worked out anyway.
    known = vars(setup.coreg) | vars(setup.origins)
    geometry: dict[str, np.ndarray] = {
        "sensors": setup.coreg.positions,
        "origins": fit.internal.origins,
    }
    if "head" in known:
        for name in ("scalp", "skull"):
            points = getattr(setup.coreg.head, name)
            geometry[name] = points[:: len(points) // 2500 + 1]
        if setup.coreg.anatomy.given:  # whole, since a check cannot find it again
            head = setup.coreg.head
            geometry |= {"vertices": head.skull, "triangles": head.triangles}
    elif setup.coreg.info["dev_head_t"] is not None and setup.coreg.info["dig"]:
        geometry["scalp"] = np.array([x["r"] for x in setup.coreg.info["dig"]], float)
    if fit.internal.radii is not None:
        geometry["radii"] = fit.internal.radii
    if "spheroid" in known:
        spheroid = asdict(setup.origins.spheroid)
        geometry |= {f"spheroid_{k}": np.array(x) for k, x in spheroid.items()}
    return geometry


def _details(fit: Fit) -> list[str]:
    """Return sentences with what the fit chose, beyond what the header records."""
    setup, extension = fit.setup, fit.options.extension
    details = [*fit.internal.details, *fit.solution.details]
    if "head" in vars(setup.coreg):
        details.append(f"The head model was {setup.coreg.head.source}.")
    if len(scales := np.unique(setup.sensors.scale)) > 1:
        details.append(f"Magnetometers were scaled by {scales[scales != 1][0]:.4g}.")
    if extension.bands:
        bands = " and ".join(f"{low:g}–{high:g}" for low, high in extension.bands)
        count = extension.n_band_components or 3
        details.append(f"The empty room gave {count} patterns for each of {bands} Hz.")
    return details


def _fit_id(fit: Fit) -> str:
    """Return a digest of the fit, and of nothing that belongs to one of its runs."""
    given = {
        k: serializable(x) for k, x in fit.options.arguments.items() if k != "head_pos"
    }
    parts = [x for band in fit.bands for x in (band.recon, band.external)]
    if fit.options.solver.learns:
        parts += [band.at(fit.setup.coreg.pose).unmix for band in fit.bands]
    return digest(sorted(given.items()), fit.setup.sensors.good, *parts)


def record_of(fit: Fit, options: Options, runs: list[float]) -> Record:
    """Return the record of a fit, given the options as the user passed them."""
    sensors, skip = fit.setup.sensors, options.time.skip_by_annotation
    patterns = np.eye(len(sensors.good))[:, sensors.good] @ fit.user_patterns
    versions = {"mne": mne, "numpy": np, "scipy": scipy}
    return Record(
        parameters={name: serializable(x) for name, x in options.arguments.items()}
        | {
            "coord_frame": fit.setup.coreg.frame,
            "skip_by_annotation": skip if isinstance(skip, str) else list(skip),
        },
        versions={"mne-mssss": __version__}
        | {name: x.__version__ for name, x in versions.items()},
        typed=list(options.typed),
        details=_details(fit),
        runs=runs,
        user_patterns=patterns / sensors.scale[:, np.newaxis],
        fit_id=_fit_id(fit),
    )


def summarise(fit: Fit, info: mne.Info, record: Record) -> FittedFilter:
    """Return the filter for a head at ``info["dev_head_t"]``."""
    setup, sensors, options = fit.setup, fit.setup.sensors, fit.options
    pose = rigid(recorded_pose(info))
    kept = fit.least_squares.patterns(pose)[1]
    chosen = kept if fit.least_squares.reselect is not None else None
    bands = [band.at(pose, chosen) for band in fit.bands]
    rank = len(kept)
    if fit.rank is not None:
        rank = fit.rank
    log(f"The filtered data have rank {rank}")
    if not options.time.st_only:
        warn_if_lossy(fit, bands[fit.solution.main_band or 0], pose)
        warn_if_noisy(fit, bands[0])
    moved = options.time.destination is not None or options.time.head_pos is not None
    at_destination = None
    if not np.allclose(setup.coreg.destination, pose, atol=1e-5):
        tolerant = (replace(band, bad_condition="ignore") for band in fit.bands)
        solved = (band.at(setup.coreg.destination, chosen) for band in tolerant)
        at_destination = [band.spatial_filter.unmix for band in solved]
    spectrum = fit.internal.spectrum
    if spectrum is None:
        everything = unit_columns(fit.internal.basis(setup.coreg.coils)[sensors.good])
        spectrum = singular_values(everything)
    harmonics = kept if fit.harmonics is None else fit.harmonics
    keys = ("ch_name", "kind", "unit", "coil_type", "loc")
    header = Header(
        method=options.method,
        chs=[{key: ch[key] for key in keys} for ch in sensors.chs],
        unusable=sensors.unusable,
        max_info=_max_info(fit, harmonics, rank),
        destination=setup.coreg.destination if moved else None,
        projectors=None if options.time.st_only else fit.solution.projectors,
        is_projected=fit.solution.is_projected,
        kept_bads=names_where(sensors.names, ~sensors.good & options.sensors.keep_bads),
    )
    patterns = (sensors.scale[:, np.newaxis] * bands[0].patterns)[sensors.good]
    n_kept, split = bands[0].recon.shape[1], None
    if options.time.st_duration is not None:
        with suppress(ValueError):  # no residual, which matters only once tSSS is run
            split = fit.least_squares.subspace_split(pose)
    as_fitted = None
    if fit.solution.findings and not np.allclose(setup.coreg.pose, pose, atol=1e-9):
        as_fitted = fit.bands[fit.solution.main_band or 0].at(setup.coreg.pose)
    return FittedFilter(
        header=header,
        good=sensors.good,
        scale=sensors.scale,
        decoupler=sensors.decoupler,
        bands=bands,
        unmix_at_destination=at_destination,
        edges=list(fit.solution.edges),
        all_names=list(info["ch_names"]),
        sfreq=float(info["sfreq"]),
        highpass=float(info["highpass"]),
        pose=None if info["dev_head_t"] is None else recorded_pose(info),
        rank=rank,
        origins=setup.coreg.stated(fit.internal.origins),
        condition_number=condition_number(
            patterns[:, :n_kept] if fit.solution.findings else patterns
        ),
        spectrum=spectrum / spectrum[0],
        geometry=_geometry(fit),
        findings=list(fit.solution.findings),
        record=record,
        main_band=fit.solution.main_band,
        source_fields=fit.solution.source_fields,
        split=split,
        protected=fit.solution.protected,
        as_fitted=as_fitted,
    )


_NOISE_GAIN_LIMIT = 1.5


_SEPARATION_LIMIT = 2.0  # degrees


_N_DIPOLES, _DEPTH = 60, 0.86


def _share_kept(fit: Fit, band: Decomposition, pose: FloatArray) -> float:
    """Return the part of the output that lies along the fields of all the brain."""
    sensors, scale = fit.setup.sensors, fit.setup.sensors.scale[:, np.newaxis]
    coreg = replace(fit.setup.coreg, pose=pose)
    with held_back():  # a filter that needs no head is not to speak of one
        places = coreg.head.brain_points(_N_DIPOLES, _DEPTH)
        recorded, ideal = coreg.dipole_fields(places)
    recon, unmix, _ = band.spatial_filter
    output = scale * recon @ (unmix @ (recorded / scale)[sensors.good])
    rows = ~sensors.is_reference
    return float(np.sum((output * ideal)[rows]) / np.sum(ideal[rows] ** 2))


def warn_if_lossy(fit: Fit, band: Decomposition, pose: FloatArray) -> None:
    """Warn if much of the brain's fields is lost, for a head at ``pose``."""
    kept = 1.0
    with suppress(ValueError):  # sensors in which no head fits
        kept = _share_kept(fit, band, pose)
    if kept >= LEAST_KEPT:
        return
    if fit.solution.is_projected:
        advice = "MNE allows for this in source estimates, but not at the sensors."
    elif not fit.solution.findings:
        advice = (
            f"Apply the operator to the forward model, or use {arg('method', 'auto')}."
        )
    elif fit.options.arguments["shrinkage"]:
        advice = (
            f"Leave {arg('shrinkage')} out, or apply the operator to the forward model."
        )
    else:
        advice = (
            "These sensors can hardly tell the rest from interference. Use more of the "
            "array if you can, and apply the operator to the forward model."
        )
    percent = max(int(100 * kept), 0)
    warn(f"The filter keeps only {percent} % of the brain's fields. {advice}")


def warn_if_noisy(fit: Fit, band: Decomposition) -> None:
    """Warn if sensor noise grows, or inside and outside lie too close."""
    if fit.solution.findings:
        return  # its noise is shaped, so the gain for white noise would say little
    scale, good = fit.setup.sensors.scale, fit.setup.sensors.good
    powers = channel_noise_gains(band.spatial_filter, scale, good)
    # Magnetometers among gradiometers always gain noise, and the others lose it.
    gain = min(np.sqrt(powers[scale == value].mean()) for value in np.unique(scale))
    advice = (
        f"Lower {arg('int_order')} or {arg('ext_order')}, or use "
        f"{arg('method', 'auto')}."
    )
    patterns = unit_columns((scale[:, np.newaxis] * band.patterns)[good])
    internal, external = np.split(patterns, [band.recon.shape[1]], axis=1)
    angle = (
        np.degrees(subspace_angles(internal, external).min()) if external.size else 90
    )
    if gain > _NOISE_GAIN_LIMIT:
        warn(
            f"On this array the filter amplifies sensor noise {gain:.1f} times."
            f" {advice}"
        )
    if angle < _SEPARATION_LIMIT:
        warn(
            "This array can hardly tell inside from outside: the two spaces come "
            f"within {angle:.1f}° of each other. {advice}"
        )
