"""One run: preparing it, fitting a filter to it, and applying a fit to it."""

import re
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
from .._utils.channels import find_names, meg_picks, names_where
from .._utils.linalg import condition_number, singular_values, unit_columns
from .._utils.log import capture_warnings, listed, log, warn
from .._utils.mne_private import set_info, sharing_data, with_info
from .._utils.types import Data, IntArray
from ..data.fingerprint import take_fingerprint
from ..forward.poses import read_destination, recorded_pose, rigid
from ..forward.sensor_table import placed
from ..forward.sensors import is_squid
from ..io.reading import read_digitisation
from ..movement.trajectory import CHPI
from ..operator.applying import run_filter
from ..operator.editing import edit_filter
from ..operator.fitted import FittedFilter
from ..operator.header import Header, component_flags
from ..operator.matching import Matched
from ..operator.maxwell_operator import MaxwellOperator
from ..operator.record import Record, digest, serializable
from ..operator.sharing import shareable
from ..spatial.matrix import MovingModel
from ..steps.recorded import (
    HeaderPose,
    MotionSubtraction,
    MovementCompensation,
    check_motion,
    head_steps,
    motion_steps,
    prepared,
)
from ..steps.searching import TemporalProjection
from ..steps.step import Step
from ..steps.tsss import check_input
from ..wearable.capture import MotionCapture
from .bad_channels import find_bad_channels, search_by_sss
from .diagnostics import loss_warnings, noise_warnings
from .fitting import Fit, fit_filter, keeps_promise
from .limits import check_array, check_size
from .measurements import Run
from .options import HeaderOptions, Options, resolve_options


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


def _named_channels(words: Sequence[str], names: list[str]) -> list[str]:
    """Return channels by their names, or by MaxFilter's numbers: 113 is MEG 0113."""
    numbers = {
        int(x[1]): x[0] for x in (re.fullmatch(r"MEG ?(\d+)", y) for y in names) if x
    }
    found, unknown = [], []
    for word, row in zip(words, find_names(words, names), strict=True):
        parts = re.split(r"[ ,]+", word.strip(" ,"))
        if row >= 0:
            found.append(names[row])
        elif all(x.isdecimal() and int(x) in numbers for x in parts):
            found += [numbers[int(x)] for x in parts]
        else:
            unknown.append(word)
    if unknown:
        raise ValueError(
            f"{arg('bads')} names {listed(unknown)}, which the recording lacks."
        )
    return found


def with_header(inst: Any, options: HeaderOptions) -> Any:
    """Return data, or an Info, with the header that the arguments complete."""
    if not any(x is not None for x in vars(options).values()):
        return inst
    info = getattr(inst, "info", inst).copy()
    words = list(map(str, np.ravel([] if options.bads is None else options.bads)))
    named = _named_channels(words, info["ch_names"])
    info["bads"] = list(dict.fromkeys(info["bads"] + named))
    if options.dig is not None:
        montage = mne.channels.transform_to_head(read_digitisation(options.dig))
        set_info(info, dig=montage.dig)
    if options.dev_head_t is not None:
        pose = read_destination(options.dev_head_t, "dev_head_t")
        info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return with_info(inst, info)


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
    has_coils, path, steps = is_keyword(head_pos, CHPI), None, list[Step]()
    file = inst.filenames[0] if isinstance(inst, BaseRaw) else None
    check_motion(motion := motion or options.movement.motion, head_pos)
    with capture_warnings() as warnings:
        check_input(inst, options.time, head_pos is not None)
        recorded = recorded_pose(getattr(inst, "info", inst))
        is_stated = options.header.dev_head_t is not None
        inst = with_header(inst, options.header)
        inst = placed(inst, options.sensors.table, keeps_pose=is_stated)
        try:
            check_size(info := getattr(inst, "info", inst))
            check_array(info, has_origin=options.expansion.origins is not None)
        except ValueError:
            if not keeps_promise(Run(inst), options):
                raise
        if has_coils or options.sensors.auto_bad or motion:
            if not isinstance(inst, BaseRaw):
                raise ValueError(
                    f"{arg('motion') if motion else arg('auto_bad', True)} needs a "
                    "continuous recording. Filter the Raw, or leave that out."
                )
            inst = sharing_data(inst)
            if preload and not inst.preload:
                inst.load_data(verbose="warning")
        fingerprint = take_fingerprint(inst)
        if head_pos is not None:
            is_promised = keeps_promise(Run(inst), options)
            tracking = options.tracking._replace(matches_mne=is_promised)
            path, steps = head_steps(inst, head_pos, tracking)
            inst = prepared(inst, [*steps, MovementCompensation(path)], preload)
        # The search comes second, since tones and a wrong header would mislead it.
        if options.sensors.auto_bad:
            found = _bad_channels(inst, options)
            log(f"Bad channels found: {listed(found) or 'none'}")
            inst.info["bads"] += found
        if motion is not None:
            steps = motion_steps(inst, motion, options.tracking)
            inst = prepared(inst, steps, preload)
    if not np.array_equal(pose := recorded_pose(getattr(inst, "info", inst)), recorded):
        steps = [
            HeaderPose(recorded, pose),
            *(x for x in steps if type(x) is not HeaderPose),
        ]
    return Run(
        inst, path, serializable(head_pos), warnings, steps, fingerprint, file=file
    )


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
    fit: Fit, warnings: Sequence[str], runs: Sequence[Run], is_common: bool
) -> Fit:
    """Return a fit with its record; it ``is_common`` to runs that are to be joined."""
    options, bands, sensors = fit.options, fit.solution.bands, fit.geometry.sensors
    given = {name: serializable(x) for name, x in options.arguments.items()}
    skip = options.time.skip_by_annotation
    given["skip_by_annotation"] = skip if isinstance(skip, str) else list(skip)
    captures = [x for run in runs for x in run.steps if type(x) is MotionSubtraction]
    moving = {"head_pos": fit.follows_head, "motion": captures}
    named = [*options.user_specified, *(name for name, x in moving.items() if x)]
    versions = {"mne": mne, "numpy": np, "scipy": scipy}
    record = Record(
        parameters=given | {"coord_frame": fit.geometry.frame},
        versions={"mne-mssss": __version__}
        | {k: x.__version__ for k, x in versions.items()},
        user_specified=list(dict.fromkeys(named)),
        details=_details(fit),
        warnings=warnings,
        runs=[float(x.inst.n_times / x.info["sfreq"]) for x in runs if is_common],
    )
    parts: list[Any] = [x for band in bands for x in (band.recon, band.external)]
    parts += [sensors.good, fit.geometry.coils.normals, sensors.actual.weights.data]
    if options.solver.learns:
        parts += [band.at(fit.geometry.pose).unmix for band in bands]
    parts += [run.trajectory.rows for run in runs if run.trajectory]
    parts += [x.artefact.responses for x in captures if x.artefact]
    shared = sorted((given | {"head_pos": None, "motion": None}).items())
    return replace(fit, record=record, fit_id=digest(shared, sensors.decoupler, *parts))


def fit_run(run: Run, options: Options) -> Fit:
    """Fit a filter to one run by itself."""
    log(f"Maxwell filtering with {arg('method', options.method)}")
    with capture_warnings() as warnings:
        fit = fit_filter(run, options)
    return with_record(fit, warnings, [run], is_common=False)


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
    pose = recorded_pose(geometry.info)
    is_wrong = geometry.head.is_misplaced and not options.matches_mne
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
        wrong_pose=pose if is_wrong and not np.array_equal(pose, np.eye(4)) else None,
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


def _moving_model(fit: Fit, kept: IntArray | None) -> MovingModel:
    least_squares, bands = fit.least_squares, fit.solution.bands
    if kept is not None and not fit.options.matches_mne:
        # Only MNE's own filter may change its rank as the head moves.
        bands, kept = [least_squares := least_squares.keeping(kept)], None
    return MovingModel(
        least_squares,
        bands,
        kept,
        None if kept is not None else fit.internal.origins.mean(axis=0),
        fit.geometry.destination,
        fit.geometry.pose,
        fit.options.time.mc_interp,
        matches_mne=fit.options.matches_mne,
    )


def _steps(fit: Fit, run: Run) -> list[Step]:
    time = fit.options.time
    steps = [*run.steps, *(() if time.st_only else fit.solution.steps)]
    if time.st_duration is not None:
        steps.append(TemporalProjection(time))
    if run.trajectory is not None:
        steps.append(MovementCompensation(run.trajectory))
    return steps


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
    has_capture = any(type(x) is MotionSubtraction for x in run.steps)
    moving = {
        "head_pos": run.head_pos,
        "motion": "<MotionCapture>" if has_capture else None,
    }
    record = replace(record, parameters=record.parameters | moving)
    to_all = np.eye(len(sensors.good))[:, sensors.good] / sensors.good_scale
    fitted = FittedFilter(
        names=sensors.names,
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
        steps=_steps(fit, run),
        fingerprint=run.fingerprint,
        skipped=options.time.skipped,
        ignore_ref=options.sensors.ignore_ref,
        keep=getattr(options.solver, "keep", None),
        user_patterns=to_all @ fit.user_patterns,
        main_band=solution.main_band,
        split=split,
        protected=solution.protected,
        as_fitted=as_fitted,
        model=_moving_model(fit, chosen),
    )
    return shareable(fitted.warned([*run.warnings, *warnings]))


def apply_fit(
    fit: Fit,
    run: Run,
    preload: bool,
    edits: tuple[Sequence[int], Sequence[int]] = ((), ()),
) -> tuple[Any, MaxwellOperator]:
    """Return a run at the destination, and its operator.

    ``edits`` are the components to restore, and those to remove.
    """
    fitted = filter_for_run(fit, run)
    if any(edits):
        fitted = edit_filter(fitted, *edits)
    data = Matched(run.inst, np.zeros(fitted.good.sum(), bool))
    with capture_warnings() as warnings:
        clean, fitted = run_filter(fitted, data, preload)
    return clean, MaxwellOperator(fitted.warned(warnings))
