"""Running a fitted filter over data: the one walk along its steps."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import find_names, names_where
from .._utils.log import listed, log, warn
from .._utils.mne_private import with_info
from .._utils.types import Data, FloatArray, HeadPositions, Inst
from ..data.bands import FilterBank
from ..data.fingerprint import take_fingerprint
from ..data.lazy import readable
from ..data.recording import BLOCK_SAMPLES, annotated, open_recording
from ..data.spans import blocks
from ..forward.poses import recorded_pose
from ..forward.remapping import find_placement
from ..forward.sensors import SensorOptions
from ..movement.tracking import CoilOptions, Tracking
from ..movement.trajectory import CHPI
from ..steps.growth import RmsMonitor
from ..steps.recorded import (
    HeaderPose,
    MovementCompensation,
    check_motion,
    head_steps,
    motion_steps,
    prepared,
)
from ..steps.screening import faulty_channels
from ..steps.searching import TemporalProjection
from ..steps.step import Step
from ..steps.stream import Plan, run_plan
from ..steps.tsss import check_input
from ..wearable.capture import MotionCapture
from .fitted import FittedFilter
from .matching import Matched, at_pose, match_data, with_fitted_sensors
from .record import serializable


def _plan(fitted: FittedFilter, data: Matched, part: str = "internal") -> Plan:
    """Return the plan that applies one part's matrix, and no step."""
    rows = find_names(fitted.names, data.inst.ch_names)
    read = names_where(fitted.names, fitted.good)
    read = names_where(read, ~data.lost)
    filters = data.filters(fitted, part)
    return Plan(
        recording=open_recording(data.inst, read, fitted.skipped),
        written=rows[rows >= 0],
        at_rest=[x._replace(recon=x.recon[rows >= 0]) for x in filters],
        bands=FilterBank(fitted.edges, data.inst.info["sfreq"]),
        inputs=data.inputs,
        projected=None if data.inputs is None else data.projected,
        zeroes_skipped=part != "internal",
    )


def _with_steps(fitted: FittedFilter, plan: Plan) -> tuple[Plan, list[Step]]:
    if not plan.recording.segments:
        raise ValueError(
            f"{arg('skip_by_annotation')} covers the whole recording, leaving nothing "
            f"to filter. Pass {arg('skip_by_annotation', ())} or change the "
            "annotations."
        )
    steps = []
    for step in fitted.steps:
        plan, step = step.add_to(plan, fitted)
        steps.append(step)
    recording = plan.recording
    rows = find_names(fitted.names, recording.info["ch_names"])
    chosen = fitted.is_meg & np.isin(rows, recording.picks)
    monitor = RmsMonitor(recording, rows[chosen], fitted.scale[chosen])
    return replace(plan, monitor=monitor), steps


def _marked(out: Inst, plan: Plan) -> Inst:
    """Annotate what stays spoilt in a Raw, drop it from Epochs, or refuse an Evoked."""
    if isinstance(out, BaseRaw):
        for span, label in plan.marks:
            annotated(out, [span], label)
        return out
    if isinstance(out, mne.Evoked):
        if labels := listed(sorted({label for _, label in plan.marks})):
            raise ValueError(
                f"This average holds what the filter takes out of a Raw ({labels}). "
                "Apply the operator to the Raw or the Epochs, and average the result."
            )
        return out
    if plan.recording.repair is not None and out.baseline is not None:
        with suppress(ValueError):  # the baseline has been cropped away
            out.apply_baseline(out.baseline, verbose="error")
    numbers, length = out.selection.copy(), len(out.times)
    for label in dict.fromkeys(label for _, label in plan.marks):
        spans = (span for span, own in plan.marks if own == label)
        spoilt = np.hstack([numbers[a // length : -(-b // length)] for a, b in spans])
        out.drop(is_spoilt := np.isin(out.selection, spoilt), label, verbose="error")
        warn(
            f"{is_spoilt.sum()} of {len(numbers)} epochs are dropped as {label}. "
            "Filter the Raw before making epochs, and most of them can be cleaned."
        )
    return out


def run_filter(
    fitted: FittedFilter, data: Matched, preload: bool
) -> tuple[Any, FittedFilter]:
    """Filter prepared data; return the filter too, with what its steps have found."""
    plan, steps = _with_steps(fitted, _plan(fitted, data))
    header = fitted.header.with_tsss(plan.temporal, plan.recording.sfreq)
    info = header.applied_to(data.inst.info, fitted.fit_id, plan.adds_positions)
    out = run_plan(data.inst, plan, info, preload)
    return _marked(out, plan), replace(fitted, steps=steps)


def _tracking(fitted: FittedFilter) -> Tracking:
    """Return the options of the fit by which another run's movement is measured."""
    given, recorded = fitted.record.parameters, fitted.header.max_info
    names = vars(CoilOptions()).keys() & given.keys()
    corrections = (recorded[x] or False for x in ("sss_cal", "sss_ctc"))
    sensors = SensorOptions(next(corrections), next(corrections), fitted.ignore_ref)
    coils = CoilOptions(**{name: given[name] for name in names})
    return Tracking(coils, sensors, fitted.skipped, True, fitted.matches_mne)


def _measured_steps(
    fitted: FittedFilter,
    inst: Data,
    head_pos: HeadPositions | None,
    motion: MotionCapture | None,
) -> Iterator[Step]:
    """Yield the steps for a run's own head positions, or for its motion capture."""
    if not isinstance(inst, BaseRaw):
        raise ValueError(
            f"{arg('head_pos' if motion is None else 'motion')} needs a continuous "
            "recording. Apply the operator to the Raw, or leave that out."
        )
    raw = with_fitted_sensors(fitted, inst, with_bads=True)
    if motion is not None:
        yield from motion_steps(raw, motion, _tracking(fitted))
    elif fitted.pose is None:
        raise ValueError(
            f"{arg('head_pos')} moves the head, and this operator was fitted without "
            'one. Fit it to a recording that has an info["dev_head_t"].'
        )
    elif head_pos is not None:
        path, steps = head_steps(raw, head_pos, _tracking(fitted))
        header = fitted.header
        found = find_placement(header.chs, raw.info, "the data", header.is_calibrated)
        yield from (*steps, MovementCompensation(path.reframed(found.frame)))


def for_data(
    fitted: FittedFilter,
    inst: Data,
    head_pos: HeadPositions | None = None,
    motion: MotionCapture | None = None,
) -> tuple[FittedFilter, list[Step]]:
    """Return the filter with the steps for some data, and those it lacks the means for.

    On its own recording that is all of them. Another brings its own movement.
    """
    check_motion(motion, head_pos)
    if not isinstance(inst, BaseRaw):
        for step in fitted.steps:
            step.check_epochs()
    part = fitted.fingerprint.locate(inst) if fitted.fingerprint else None
    if part is None or not part.is_whole:  # it becomes the operator of these data
        fitted = replace(fitted, fingerprint=take_fingerprint(inst))
    own = [(step, step.for_part(part)) for step in fitted.steps]
    steps = [step for _, step in own if step is not None]
    lacking = [step for step, kept in own if kept is None and step.argument]
    parameters, measured = fitted.record.parameters, None
    if head_pos is not None or motion is not None:
        measured = list(_measured_steps(fitted, inst, head_pos, motion))
    elif lacking and parameters["head_pos"] == CHPI:
        with suppress(ValueError):  # it has no coils, as an empty room
            measured, head_pos = list(_measured_steps(fitted, inst, CHPI, None)), CHPI
    if measured is None:
        return replace(fitted, steps=steps), lacking
    steps = [
        x for x in steps if x.for_part(None) or isinstance(x, HeaderPose)
    ] + measured
    given = {"head_pos": serializable(head_pos), "motion": serializable(motion)}
    record, header = (
        replace(fitted.record, parameters=parameters | given),
        fitted.header,
    )
    if head_pos is not None and fitted.model is not None:
        header = replace(header, destination=fitted.model.destination)
    return replace(fitted, steps=steps, record=record, header=header), []


def as_matched(fitted: FittedFilter, inst: Data) -> tuple[FittedFilter, Matched]:
    """Return the matrix for the head's position in prepared data, and those data."""
    if (tsss := fitted.step(TemporalProjection)) is not None:
        check_input(inst, tsss.options, follows_head=False)
    data = match_data(fitted, inst)
    if fitted.trajectory is None:
        fitted = at_pose(fitted, data.inst.info, "data")
    return fitted, data


def _with_faulty_marked(fitted: FittedFilter, inst: Inst) -> Inst:
    """Mark the channels that have died or broken since the fit, as the fit would."""
    model, is_off = fitted.model, fitted.record.parameters.get("auto_bad") is False
    if model is None or model.matches_mne or is_off or fitted.findings:
        return inst
    sensors = model.least_squares.sensors
    rows = find_names(sensors.names, inst.ch_names)
    is_read = (rows >= 0) & (find_names(sensors.names, inst.info["bads"]) < 0)
    if not (good := sensors.good & is_read).any():
        return inst  # of another array, which is refused
    flat, broken = faulty_channels(replace(sensors, good=good), inst, fitted.skipped)
    if not (flat or broken):
        return inst
    info = inst.info.copy()
    info["bads"] += [inst.ch_names[k] for k in find_names(flat + broken, inst.ch_names)]
    return with_info(inst, info)


def prepare_data(
    fitted: FittedFilter,
    inst: Inst,
    preload: bool,
    head_pos: HeadPositions | None = None,
    motion: MotionCapture | None = None,
) -> tuple[Inst, FittedFilter]:
    """Return data after the steps that come first, and the filter for those data."""
    is_own = bool(fitted.fingerprint and fitted.fingerprint.locate(inst))
    fitted, lacking = for_data(fitted, inst, head_pos, motion)
    has_head = inst.info["dig"] or not np.array_equal(
        recorded_pose(inst.info), np.eye(4)
    )
    for step in lacking:
        (warn if has_head else log)(
            f'The step "{step.name}" is left out, since the operator does not hold '
            "this recording's movement. That suits an empty room or a still subject; "
            f"otherwise pass this recording's own {arg(step.argument or '')}."
        )
    inst = prepared(inst, fitted.steps, preload)
    return inst if is_own else _with_faulty_marked(fitted, inst), fitted


def apply_to_data(
    fitted: FittedFilter,
    inst: Inst,
    part: str = "internal",
    preload: bool = True,
    **movement: Any,
) -> Inst:
    """Do every step of a filter, on any data of the same sensors."""
    inst = readable(inst, preload)
    ready, fitted = prepare_data(fitted, inst, preload, **movement)
    fitted, data = as_matched(fitted, ready)
    if part == "internal":
        return run_filter(fitted, data, preload)[0]
    # The residual is that of the input, and all else that is removed is external.
    internal = _with_steps(fitted, _plan(fitted, data))[0]
    data = match_data(fitted, inst)
    plan = _plan(fitted, data, part)
    if part == "external":
        plan = replace(plan, rest_of=[internal, _plan(fitted, data, "residual")])
    return _marked(run_plan(data.inst, plan, data.inst.info.copy(), preload), internal)


def rerun(fitted: FittedFilter, inst: Inst, preload: bool) -> Inst:
    """Filter a filter's own recording again, and refuse any other."""
    inst = readable(inst, preload)
    if fitted.fingerprint is not None and fitted.fingerprint.locate(inst) is None:
        raise ValueError(
            "This is not the recording that the operator was fitted to, or its samples "
            f"have been changed. Use op.apply, with its own {arg('head_pos')} or "
            f"{arg('motion')} if it has one."
        )
    for step in fitted.steps if fitted.fingerprint is None else ():
        if step.argument:
            raise ValueError(
                "This operator's file is of a release before 0.4, and lacks its step "
                f'"{step.name}". Filter the recording again.'
            )
    return apply_to_data(fitted, inst, preload=preload)


def moments_of(fitted: FittedFilter, inst: Data, part: str) -> FloatArray:
    """Return the moments of Raw, Epochs or Evoked, with time last."""
    data = match_data(fitted, readable(inst, True))
    plan = _plan(at_pose(fitted, data.inst.info, "data"), data, part)
    recording, (spatial_filter,) = plan.recording, plan.at_rest
    moments = np.empty((len(spatial_filter.unmix), recording.n_times))
    for start, stop in blocks([(0, recording.n_times)], BLOCK_SAMPLES):
        moments[:, start:stop] = spatial_filter.moments(recording.good(start, stop))
    for start, stop in recording.gaps:
        moments[:, start:stop] = np.nan
    if isinstance(inst, mne.BaseEpochs):
        return moments.reshape(len(moments), len(inst), -1).swapaxes(0, 1)
    return moments
