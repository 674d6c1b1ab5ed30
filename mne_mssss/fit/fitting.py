"""The two ways to fit a filter: as MNE does, and with one fixed subspace."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF

from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.linalg import svd, triangular_factor
from .._utils.log import listed, log, log_level, log_progress, millimetres, warn
from .._utils.types import FloatArray, IntArray
from ..data.recording import signal_and_offsets
from ..forward.head import stated_head
from ..forward.patterns import n_harmonics, noise_gain
from ..operator.record import Record
from ..spatial.model import MAX_CONDITION, SpatialModel
from .bases import InternalSpace
from .diagnostics import find_projectors
from .external import (
    ExternalSpace,
    build_external,
    external_warnings,
    measured_patterns,
)
from .geometry import Geometry, read_geometry
from .head_offset import find_offset, shifted
from .measurements import Measurements, Run, read_measurements
from .model import Problem, check_size, least_squares_model
from .options import MAX_FILL, Options
from .solvers import Solution

_MAX_NOISE_GAIN = 3.0
# Below this order, superficial sources are visibly bent.
_FAITHFUL_ORDER = 5
# Output patterns weaker than this would drown in the rounding of a saved file.
_RANK_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Fit:
    """A fitted filter, for any position of the head.

    Attributes
    ----------
    least_squares : SpatialModel
        The bases with least squares. tSSS always uses this one: a solver that
        shrinks leaves brain signal in its residual, which tSSS would remove.
    solution : Solution
        The bases with the chosen solver.
    user_patterns : array, shape (n_good, n_patterns)
        The scaled patterns that the user has named as interference.
    is_lowered : bool
        Whether the array could not support the default orders.
    harmonics : array of int | None
        The internal patterns in use, unless they are chosen anew at each head position.
    rank : int | None
        The rank of the output, on the same condition.
    follows_head : bool
        Whether movement compensation was asked for any of its runs.
    """

    options: Options
    geometry: Geometry
    internal: InternalSpace
    external: ExternalSpace
    least_squares: SpatialModel
    solution: Solution
    user_patterns: FloatArray
    is_lowered: bool
    warnings: Sequence[str]
    harmonics: IntArray | None = None
    rank: int | None = None
    follows_head: bool = False
    record: Record = field(default_factory=lambda: Record({}, {}))
    fit_id: str = ""


def _starting_orders(
    geometry: Geometry, options: Options, n_measured: int
) -> tuple[int, int, bool]:
    """Return orders that fit the channel count, and whether the defaults did not."""
    given, n = options.expansion, int(geometry.sensors.good.sum())
    if not options.basis.keeps_orders(given):
        # The orders steer which mixtures are kept, which must be the same in all runs.
        n, n_measured = len(geometry.sensors.good), 0
    inner, outer = options.defaults.orders
    inner = inner if given.int_order is None else int(np.max(given.int_order))
    outer = outer if given.ext_order is None else given.ext_order
    limit = options.defaults.max_fill * n
    if n_harmonics(inner) + n_harmonics(outer) + n_measured <= limit:
        return inner, outer, False
    if given.ext_order is None:
        outer = 2 if n >= 36 else 1
    room = min(MAX_FILL * n, limit - n_measured - 1) - n_harmonics(outer)
    while given.int_order is None and inner > 1 and n_harmonics(inner) > room:
        inner -= 1
    return inner, outer, True


def fit_like_mne(
    geometry: Geometry, data: Measurements, options: Options, ext_order: int | None
) -> Fit:
    """Fit by least squares, with the harmonics chosen anew at each head position.

    An order is lowered only if the user left it out and MNE would refuse its own.
    """
    sensors = geometry.sensors
    given = options.expansion
    count = options.defaults.n_room_components
    measured, of_user = measured_patterns(
        geometry.info, sensors, options.extension, data.room, count
    )
    inner, outer, is_lowered = _starting_orders(geometry, options, measured.shape[1])
    outer = outer if ext_order is None else ext_order
    check_size(n_harmonics(outer) + measured.shape[1] + 3, geometry)
    harmonics = options.ext_basis.outside(
        geometry, options.basis.centre(geometry.origins), outer
    )
    external = build_external(sensors, harmonics, measured)
    may_lower = given.int_order is None and options.defaults.bad_condition == "error"
    for order in range(inner, 0, -1):
        internal = options.basis.build(geometry, order, external.harmonics)
        model = least_squares_model(geometry, internal, external)
        patterns = model.patterns(geometry.pose)[0]
        if internal.order is None or not may_lower:
            break
        is_ill = given.bad_condition is None and given.regularize is not None
        is_ill = is_ill and model.condition_number(patterns) >= MAX_CONDITION
        is_lowered |= is_ill
        bases = patterns[sensors.good], external.patterns[sensors.good]
        if not (
            is_ill
            or (is_lowered and order > 3 and noise_gain(*bases) > _MAX_NOISE_GAIN)
        ):
            break
    warnings = list(internal.warnings)
    warnings += external_warnings(geometry, of_user, patterns, external)
    if given.int_order is None and (internal.order or np.inf) < _FAITHFUL_ORDER:
        warnings.append(
            f"This array supports only {arg('int_order', internal.order)}, which "
            "distorts the fields of superficial sources. Consider "
            f'{arg("method", "auto")} or "msss".'
        )
    parts = internal, external, model, Solution([model])
    return Fit(options, geometry, *parts, of_user, is_lowered, warnings)


def _with_definite_rank(solution: Solution, pose: FloatArray) -> tuple[Solution, int]:
    """Drop output patterns that are too weak to count, and count the rest."""
    scale = solution.main.sensors.good_scale
    filters = [(x.recon, x.at(pose).spatial_filter.unmix) for x in solution.bands]
    # The triangular factor has the singular values of the rows, in fewer columns.
    matrices = [
        recon @ triangular_factor((unmix / scale).T).T for recon, unmix in filters
    ]
    u, singular, _ = svd(np.hstack(matrices))
    rank = int(np.sum(singular > _RANK_TOLERANCE * singular[0]))
    span = u[:, :rank]
    bands = [replace(x, recon=span @ (span.T @ x.recon)) for x in solution.bands]
    return replace(solution, bands=bands), rank


def fit_fixed_subspace(
    geometry: Geometry, data: Measurements, options: Options, ext_order: int | None
) -> Fit:
    """Fit with any solver, keeping one subspace and rank wherever the head is."""
    fit = fit_like_mne(geometry, data, options, ext_order)
    model, internal = fit.least_squares, fit.internal
    patterns, kept = model.patterns(geometry.pose)
    model = model.keeping(kept)
    solution = options.solver.fit(
        Problem(geometry, model, kept, internal, fit.external, data)
    )
    warnings = [*fit.warnings, *solution.warnings]
    if solution.spectrum is None:
        patterns = solution.main.patterns(geometry.pose)[0]
        warnings += solution.main.check_condition(patterns)
    else:  # the solver's own patterns hide the condition of the basis
        warnings += model.check_condition(patterns)
        internal = replace(internal, order=None, spectrum=solution.spectrum)
    log_progress("Checking the filter")
    solution, rank = _with_definite_rank(solution, geometry.pose)
    if solution.max_projectors is not None and not options.time.st_only:
        bias = find_projectors(geometry, solution.main, solution.max_projectors)
        solution = replace(solution, projectors=bias.projectors)
        warnings += bias.warnings()
    fit = replace(fit, internal=internal, least_squares=model, solution=solution)
    return replace(fit, warnings=warnings, harmonics=kept, rank=rank)


def _suits_mne(fit: Fit) -> bool:
    """Tell whether MNE would accept the call, so that its numbers must stand."""
    geometry, options = fit.geometry, fit.options
    types = {ch["coil_type"] for ch in geometry.info["chs"]}
    return (
        not (fit.is_lowered or geometry.sensors.unusable)
        and geometry.sensors.gains is None
        and (geometry.frame == "head" or options.expansion.coord_frame == "meg")
        and geometry.origins.is_stated
        and bool(options.sensors.ignore_ref or FIFF.FIFFV_COIL_KIT_REF_MAG not in types)
    )


def keeps_promise(run: Run, options: Options) -> bool:
    """Tell by a trial whether a run's result is to be MNE's."""
    if not options.matches_mne:
        return False
    with suppress(ValueError, RuntimeError), log_level("error"):  # the fit will say why
        geometry, _ = read_geometry(run, options, at_mean=False)
        data = Measurements(run.inst, geometry.sensors, (), None)
        return _suits_mne(fit_like_mne(geometry, data, options, None))
    return False


def _rms_ratio(fit: Fit, data: FloatArray) -> float:
    """Return the rms of the output over that of the input, at the same sensors."""
    sensors, solved = fit.geometry.sensors, fit.solution.main.at(fit.geometry.pose)
    k, rows = solved.recon.shape[1], ~sensors.is_reference[sensors.good]
    output = solved.patterns[sensors.good, :k] @ (solved.unmix[:k] @ data)
    scale = sensors.scale[sensors.good, np.newaxis]
    before, after = (np.linalg.norm((scale * x)[rows]) for x in (data, output))
    return float(after / before) if before else 0.0


def _with_lower_order(
    fit: Fit, fit_at: Callable[[int], Fit], measurements: Measurements
) -> Fit:
    """Lower the external order if the default one enlarges the data.

    Where the two spaces lie close, sensor noise grows by more than a quiet room's
    interference falls.
    """
    options, limit = fit.options, fit.options.defaults.max_rms_ratio
    is_free = options.expansion.ext_order is None and not options.time.st_only
    if not is_free or limit == np.inf or options.matches_mne:
        return fit
    try:
        data = signal_and_offsets(measurements.recording)[0]
    except ValueError:  # an Info has no samples, and bad ones are refused later
        return fit
    trials = [(_rms_ratio(fit, data), fit)]
    for order in range(fit.external.order - 1, 0, -1) if trials[0][0] > limit else ():
        with suppress(RuntimeError):  # ill-conditioned
            trials.append((_rms_ratio(lower := fit_at(order), data), lower))
        if trials[-1][0] <= 1:
            break
    best = min(trials, key=lambda trial: trial[0])[1]
    if best is not fit:
        log(
            f"Using {arg('ext_order', best.external.order)}: order "
            f"{fit.external.order} makes these data {trials[0][0]:.1f} times larger"
        )
    return best


def _log_choices(fit: Fit) -> None:
    geometry, internal, solution = fit.geometry, fit.internal, fit.solution
    places = " and ".join(map(millimetres, geometry.in_user_frame(internal.origins)))
    plural, count = "s" * (len(internal.origins) > 1), geometry.sensors.good.sum()
    log(f"Origin{plural} {places} in the {geometry.frame} frame")
    if internal.order is not None:
        log(f"Orders {internal.order} and {fit.external.order} for {count} channels")
    for sentence in (*internal.details, *solution.details):
        log(sentence)
    if solution.projectors is not None:
        log(f"Adding {solution.projectors.shape[1]} projectors to the info")


def _where_data_show(
    geometry: Geometry, data: Measurements, options: Options
) -> Geometry:
    """Return it with the head where the data show that, if the header is far off."""
    head, origins = geometry.head, geometry.origins
    if origins.user_specified is not None or options.expansion.forward is not None:
        return geometry
    stated = head if head.axes is None else stated_head(geometry.info, options.anatomy)
    if stated is None:
        return geometry
    found = find_offset(data.recording, data.sensors, geometry.pose, stated)
    if found is None or found.grossness <= 0.5:
        return geometry
    warn(
        f"{found.describe()} The filter is fitted to the head there. Source "
        "estimates will be off by as much until you correct the head's position."
    )
    share = 2 * found.grossness - 1 if stated is head else 1.0
    own = replace(shifted(stated, share * found.shift), is_misplaced=head.is_misplaced)
    return replace(geometry, origins=replace(origins, head=own))


def fit_filter(run: Run, options: Options, common_subspace: bool = False) -> Fit:
    """Fit the filter that the options describe, and give each step's warnings.

    With ``common_subspace``, for runs that are to be joined, it is fitted at the head's
    mean position and keeps one subspace, wherever MNE's numbers allow.
    """
    beyond_mne = replace(options, matches_mne=False)
    if not isinstance(run.inst, BaseRaw | mne.Info):
        options = beyond_mne
    is_common = common_subspace and not (options.matches_mne and run.follows_head)
    geometry, warnings = read_geometry(run, options, is_common or options.solver.learns)
    # Only MNE's own filter may change its rank as the head moves.
    is_fixed = is_common or (run.trajectory is not None and not options.matches_mne)
    way = fit_like_mne if options.is_sss and not is_fixed else fit_fixed_subspace
    warn(*geometry.sensors.warnings, *warnings)
    measurements = read_measurements(run, geometry.sensors, options)
    warn(*(sensors := measurements.sensors).warnings)
    if options.solver.learns and isinstance(run.inst, BaseRaw):
        geometry = _where_data_show(geometry, measurements, options)
    fit_at = partial(way, replace(geometry, sensors=sensors), measurements, options)
    fit = fit_at(None)
    if options.matches_mne and not _suits_mne(fit):
        return fit_filter(run, beyond_mne, common_subspace)
    if bads := names_where(sensors.names, ~sensors.good):
        log(f"Reconstructing bad channels: {listed(bads)}")
    fit = _with_lower_order(fit, fit_at, measurements)
    _log_choices(fit)
    warn(*fit.warnings)
    return replace(fit, follows_head=run.follows_head)
