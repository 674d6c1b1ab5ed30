"""One run: preparing it, fitting a filter to it, and applying a fit to it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import scipy
from mne.io import BaseRaw
from mne.io.constants import FIFF

from .. import __version__
from .._utils.arguments import arg, is_keyword
from .._utils.channels import meg_picks, names_where
from .._utils.linalg import condition_number, singular_values, unit_columns
from .._utils.log import capture_warnings, listed, log, warn
from .._utils.mne_private import sharing_data
from .._utils.types import Data, IntArray
from ..forward.poses import recorded_pose, rigid
from ..forward.sensor_table import placed
from ..forward.sensors import is_squid
from ..movement.tracking import as_tracked, track_head
from ..movement.trajectory import CHPI
from ..operator.applying import run_filter
from ..operator.fitted import FittedFilter
from ..operator.header import Header, component_flags
from ..operator.maxwell_operator import MaxwellOperator
from ..operator.record import Record, digest, serializable
from ..steps.compensation import Movement
from ..steps.tsss import check_input
from ..wearable.capture import MotionCapture
from ..wearable.motion import fit_motion, warn_if_worn, without_motion
from .bad_channels import find_bad_channels, search_by_sss
from .diagnostics import loss_warnings, noise_warnings
from .fitting import Fit, fit_filter
from .measurements import Run
from .options import Options, check_motion, resolve_options


def _bad_channels(raw: BaseRaw, options: Options) -> list[str]:
    """Search by SSS, or by neighbours where sensors are too poorly calibrated."""
    own = options.sensors
    limit: dict[str, Any] = {} if own.bad_limit is None else {"limit": own.bad_limit}
    if not all(is_squid(raw.info["chs"][k]) for k in meg_picks(raw.info)):
        noisy, flat = find_bad_channels(raw, **limit)
        return [*noisy, *flat]
    arguments = {x: vars(own)[x] for x in ("calibration", "cross_talk", "ignore_ref")}
    arguments |= {"bad_condition": "ignore", "skip_by_annotation": options.time.skipped}
    # The second result is about the basis of the search, which the filter does not use.
    (noisy, flat), _ = search_by_sss(
        Run(raw), resolve_options(arguments), None, **limit
    )
    return [*noisy, *flat]


def prepare_run(
    inst: Data | mne.Info,
    head_pos: Any,
    options: Options,
    preload: bool = False,
    motion: MotionCapture | None = None,
) -> Run:
    """Check a recording, and carry out the steps before the filter, on a copy.

    With ``preload`` a file is read just once, and otherwise once for each step.
    """
    has_coils, path, artefact = is_keyword(head_pos, CHPI), None, None
    check_motion(motion := motion or options.movement.motion, head_pos)
    with capture_warnings() as warnings:
        check_input(inst, options.time, head_pos is not None)
        inst = placed(inst, options.sensors.table)
        if has_coils or options.sensors.auto_bad or motion:
            if not isinstance(inst, BaseRaw):
                raise ValueError(
                    f"{arg('motion') if motion else arg('auto_bad', True)} needs a "
                    "continuous recording. Filter the Raw, or leave that out."
                )
            inst = sharing_data(inst)
            if preload and not inst.preload:
                inst.load_data(verbose="warning")
        if head_pos is not None:
            path = track_head(inst, head_pos, options.tracking)
            inst = as_tracked(inst, path.corrections, preload)
            warn_if_worn(inst, path, options.tracking)
        # The search comes second, since tones and a wrong header would mislead it.
        if options.sensors.auto_bad:
            found = _bad_channels(inst, options)
            log(f"Bad channels found: {listed(found) or 'none'}")
            inst.info["bads"] += found
        if motion and (artefact := fit_motion(inst, motion, options.tracking)):
            inst = without_motion(inst, artefact, preload)
    return Run(inst, path, serializable(head_pos), warnings, artefact)


def _details(fit: Fit) -> list[str]:
    """Return sentences with what the fit chose, beyond what the header records."""
    geometry, extension = fit.geometry, fit.options.extension
    details = [*fit.internal.details, *fit.solution.details]
    if not fit.options.is_sss or not geometry.origins.is_stated:
        details.append(f"The head model was {geometry.head.source}.")
    if len(scales := np.unique(geometry.sensors.scale)) > 1:
        details.append(f"Magnetometers were scaled by {scales[scales != 1][0]:.4g}.")
    if geometry.sensors.gains is not None:
        details.append(
            "Each sensor's position, axes and gains were those of a calibration."
        )
    if extension.bands:
        bands = " and ".join(f"{low:g}–{high:g}" for low, high in extension.bands)
        count = extension.n_band_components or 3
        details.append(f"The empty room gave {count} patterns for each of {bands} Hz.")
    return details


def with_record(
    fit: Fit, warnings: Sequence[str], seconds: Sequence[float] = ()
) -> Fit:
    """Return a fit with its record; ``seconds`` are those of runs to be joined."""
    options, bands = fit.options, fit.solution.bands
    given = {name: serializable(x) for name, x in options.arguments.items()}
    skip = options.time.skip_by_annotation
    given["skip_by_annotation"] = skip if isinstance(skip, str) else list(skip)
    named = [*options.user_specified, *["head_pos"] * fit.follows_head]
    versions = {"mne": mne, "numpy": np, "scipy": scipy}
    record = Record(
        parameters=given | {"coord_frame": fit.geometry.frame},
        versions={"mne-mssss": __version__}
        | {k: x.__version__ for k, x in versions.items()},
        user_specified=list(dict.fromkeys(named)),
        details=_details(fit),
        warnings=warnings,
        runs=list(seconds),
    )
    parts = [x for band in bands for x in (band.recon, band.external)]
    if options.solver.learns:
        parts += [band.at(fit.geometry.pose).unmix for band in bands]
    shared = sorted((given | {"head_pos": None, "motion": None}).items())
    fit_id = digest(shared, fit.geometry.sensors.good, *parts)
    return replace(fit, record=record, fit_id=fit_id)


def fit_run(run: Run, options: Options) -> Fit:
    """Fit a filter to one run by itself."""
    log(f"Maxwell filtering with {arg('method', options.method)}")
    with capture_warnings() as warnings:
        fit = fit_filter(run, options)
    return with_record(fit, warnings)


def _header(fit: Fit, kept: IntArray, rank: int) -> Header:
    geometry, sensors, options = fit.geometry, fit.geometry.sensors, fit.options
    projectors = None if options.time.st_only else fit.solution.projectors
    max_info: dict[str, Any] = {
        "max_st": {},
        "sss_info": {},
        "sss_cal": {},
        "sss_ctc": {},
    }
    if not options.time.st_only:
        rank += 0 if projectors is None else projectors.shape[1]
        order, components = component_flags(
            fit.internal.order, kept, rank, fit.external.used, fit.external.extended
        )
        is_head = geometry.frame == "head"
        max_info |= sensors.records
        max_info["sss_info"] = {
            "in_order": order,
            "out_order": fit.external.order,
            "nchan": int(sensors.good.sum()),
            "origin": geometry.in_user_frame(fit.internal.origins[0]).astype(
                np.float32
            ),
            "job": FIFF.FIFFV_SSS_JOB_FILTER,
            "nfree": rank,
            "frame": FIFF.FIFFV_COORD_HEAD if is_head else FIFF.FIFFV_COORD_DEVICE,
            "components": components,
        }
    keys = ("ch_name", "kind", "unit", "coil_type", "loc")
    is_moved = options.movement.destination is not None or fit.follows_head
    return Header(
        method=options.method,
        chs=[{key: ch[key] for key in keys} for ch in sensors.chs],
        unusable=sensors.unusable,
        max_info=max_info,
        destination=geometry.destination if is_moved else None,
        projectors=projectors,
        is_projected=fit.solution.is_projected,
        kept_bads=names_where(sensors.names, ~sensors.good & options.sensors.keep_bads),
        gains=sensors.gains,
    )


def _shapes(fit: Fit) -> dict[str, np.ndarray]:
    """Return the points and shapes that figures and checks need."""
    head, internal = fit.geometry.head, fit.internal
    shapes = {"sensors": fit.geometry.positions, "origins": internal.origins}
    for name, points in (("scalp", head.scalp), ("skull", head.skull)):
        shapes[name] = points[:: len(points) // 2500 + 1]
    if fit.options.anatomy.given:  # every point, since a check cannot find it again
        shapes |= {"vertices": head.skull, "triangles": head.triangles}  # type: ignore[dict-item]
    if internal.radii is not None:
        shapes["radii"] = internal.radii
    if internal.spheroid is not None:
        shapes |= {
            f"spheroid_{k}": np.array(x) for k, x in vars(internal.spheroid).items()
        }
    return shapes


def _movement(fit: Fit, run: Run) -> Movement | None:
    if run.trajectory is None:
        return None
    return Movement(
        run.trajectory,
        run.inst.n_times,
        fit.options.time.mc_interp,
        fit.least_squares,
        fit.solution.bands,
        None if fit.harmonics is None else fit.internal.origins.mean(axis=0),
        fit.geometry.destination,
        fit.geometry.pose,
        keeps_offsets=fit.options.matches_mne,
    )


def filter_for_run(fit: Fit, run: Run) -> FittedFilter:
    """Solve a fit for a head at the run's ``info["dev_head_t"]``, and warn of it."""
    info, record = run.info, fit.record
    geometry = fit.geometry
    sensors = fit.geometry.sensors
    options = fit.options
    solution = fit.solution
    pose = rigid(recorded_pose(info))
    kept = fit.least_squares.patterns(pose)[1]
    chosen = kept if fit.harmonics is None else None
    bands = [band.at(pose, chosen) for band in solution.bands]
    main, rank = bands[solution.main_band or 0], fit.rank or len(kept)
    patterns = sensors.scale[:, np.newaxis] * bands[0].patterns
    internal = patterns[:, : bands[0].recon.shape[1]]
    warnings = solution.bands[0].check_condition(internal)
    log(f"The filtered data have rank {rank}")
    if not options.time.st_only:
        warnings += loss_warnings(replace(geometry, pose=pose), main, solution.remedy)
        if solution.spectrum is None:  # or else white noise would say little
            warnings += noise_warnings(sensors, main)
    warn(*warnings)
    at_destination = as_fitted = split = None
    if not np.allclose(geometry.destination, pose, atol=1e-5):
        solved = (band.at(geometry.destination, chosen) for band in solution.bands)
        at_destination = [band.spatial_filter.unmix for band in solved]
    if solution.findings and not np.allclose(geometry.pose, pose, atol=1e-9):
        as_fitted = solution.main.at(geometry.pose)
    if options.time.st_duration is not None:
        with suppress(ValueError):  # no residual, which matters only once tSSS is run
            split = fit.least_squares.subspace_split(pose)
    if (spectrum := fit.internal.spectrum) is None:
        spectrum = singular_values(
            unit_columns(fit.internal.basis(geometry.coils)[sensors.good])
        )
    judged = patterns if solution.spectrum is None else internal
    record = replace(record, parameters=record.parameters | {"head_pos": run.head_pos})
    if run.motion is not None:
        parameters = record.parameters | {"motion": "<MotionCapture>"}
        record = replace(
            record,
            parameters=parameters,
            details=[*record.details, run.motion.sentence],
        )
    to_all = np.eye(len(sensors.good))[:, sensors.good] / sensors.good_scale
    return FittedFilter(
        header=_header(fit, kept if fit.harmonics is None else fit.harmonics, rank),
        good=sensors.good,
        scale=sensors.scale,
        decoupler=sensors.decoupler,
        bands=bands,
        unmix_at_destination=at_destination,
        edges=list(solution.edges),
        all_names=list(info["ch_names"]),
        sfreq=float(info["sfreq"]),
        highpass=float(info["highpass"]),
        pose=None if info["dev_head_t"] is None else recorded_pose(info),
        rank=rank,
        origins=geometry.in_user_frame(fit.internal.origins),
        condition_number=condition_number(judged[sensors.good]),
        spectrum=spectrum / spectrum[0],
        geometry=_shapes(fit),
        findings=list(solution.findings),
        record=record,
        fit_id=fit.fit_id,
        time=options.time,
        follows_head=run.trajectory is not None,
        ignore_ref=options.sensors.ignore_ref,
        keep=getattr(options.solver, "keep", None),
        user_patterns=to_all @ fit.user_patterns,
        main_band=solution.main_band,
        source_fields=solution.source_fields,
        split=split,
        protected=solution.protected,
        as_fitted=as_fitted,
        movement=_movement(fit, run),
        step_cov=solution.step_cov,
        typical_cov=solution.typical_cov,
        episode_shapes=solution.episode_shapes,
        episodes=solution.episodes and solution.episodes.table(info["sfreq"]),
        subtracts_motion=run.motion is not None,
        motion=run.motion,
    ).warned([*run.warnings, *warnings])


def apply_fit(fit: Fit, run: Run, preload: bool) -> tuple[Any, MaxwellOperator]:
    """Return a run at the destination, and its operator."""
    fitted, solution = filter_for_run(fit, run), fit.solution
    with capture_warnings() as warnings:
        clean, table = run_filter(
            fitted, run.inst, preload, solution.sensor_faults, solution.episodes
        )
    return clean, MaxwellOperator(replace(fitted, episodes=table).warned(warnings))
