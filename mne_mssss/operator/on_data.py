"""Running a fitted filter over Raw, Epochs or Evoked."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import find_names, names_where
from .._utils.types import Data, FloatArray, Inst, Span
from ..faults.detection import Damage
from ..faults.repairing import annotated, repair
from ..movement.tracking import as_tracked
from ..streaming.bands import FilterBank
from ..streaming.growth import GrowthWatch
from ..streaming.output import deliver, readable
from ..streaming.recording import Recording, open_recording
from ..streaming.spans import BLOCK_SAMPLES, blocks
from ..streaming.sparing import Protected, protect
from ..streaming.stream import Plan, SpatialFilter
from ..streaming.temporal import Temporal, check_input, window_length
from .fitted import FittedFilter
from .matching import match_data


def _watch(fitted: FittedFilter, recording: Recording) -> GrowthWatch:
    """Return a watch on the channels around the head that are read and written."""
    rows = find_names(fitted.names, recording.info["ch_names"])
    chosen = fitted.is_meg & np.isin(rows, recording.picks)
    return GrowthWatch(recording, rows[chosen], fitted.scale[chosen])


def _plan(
    fitted: FittedFilter, inst: Data, read: list[str], filters: list[SpatialFilter]
) -> Plan:
    rows = find_names(fitted.names, inst.ch_names)
    return Plan(
        recording=open_recording(inst, read, fitted.record.time.skipped),
        written=rows[rows >= 0],
        at_rest=[x._replace(recon=x.recon[rows >= 0]) for x in filters],
        bands=FilterBank(fitted.edges, inst.info["sfreq"]),
    )


def _protected(fitted: FittedFilter, recording: Recording) -> Protected | None:
    """Return the fields that tSSS must spare, in the signal that it works on."""
    if fitted.protected is None:
        return None
    time, scale, good = fitted.record.time, fitted.scale, fitted.good
    recon, unmix, _ = fitted.main.spatial_filter
    recorded, step = (
        fitted.as_recorded(fitted.protected),
        scale[:, None] * recon @ unmix,
    )
    if time.st_fixed and not time.st_only:
        return protect(recorded, scale[good], step)
    written = find_names(fitted.names, recording.info["ch_names"]) >= 0
    if time.st_only:
        spread = np.eye(len(good))[written][:, good]
        return protect(spread @ recorded, spread @ scale[good], step @ spread.T)
    filtered = (recon @ unmix @ recorded)[written]
    return protect(filtered, scale[written], np.diag(scale[written]))


def _temporal(fitted: FittedFilter, recording: Recording) -> Temporal | None:
    time, good = fitted.record.time, fitted.good
    if time.st_duration is None:
        return None
    if fitted.split is None:
        raise ValueError(
            "tSSS looks at what the basis leaves over, and this one leaves nothing of "
            f"{good.sum()} channels. Lower {arg('int_order')}."
        )
    length, decoupler = window_length(recording, time.st_duration), None
    if time.st_only and not time.st_fixed and fitted.decoupler is not None:
        decoupler = fitted.decoupler[np.ix_(good, good)]  # as in MNE
    return Temporal(
        time, length, decoupler, fitted.split, _protected(fitted, recording)
    )


def _carry_out(
    fitted: FittedFilter,
    inst: Inst,
    plan: Plan,
    preload: bool,
    damage: Damage | None = None,
) -> Inst:
    """Repair the sensors' faults, filter, and write the header."""
    recording = plan.recording
    beyond_repair: Sequence[Span] = ()
    is_spatial = not (plan.temporal and plan.temporal.options.st_only)
    if is_spatial and fitted.source_fields is not None and isinstance(inst, BaseRaw):
        rows = find_names([inst.ch_names[k] for k in recording.picks], fitted.names)
        recording, beyond_repair = repair(recording, fitted.source_fields[rows], damage)
    if plan.adds_positions and fitted.movement is not None:
        recording = fitted.movement.prepare(recording)
    plan = replace(plan, recording=recording, watch=_watch(fitted, recording))
    header = fitted.header.with_tsss(plan.temporal, recording.sfreq)
    info = header.applied_to(inst.info, fitted.fit_id, plan.adds_positions)
    return annotated(deliver(inst, plan, info, preload), beyond_repair)


def run_filter(
    fitted: FittedFilter, inst: Inst, preload: bool, damage: Damage | None = None
) -> Inst:
    """Filter the run that a filter is for, with tSSS and movement compensation."""
    read = names_where(fitted.names, fitted.good)
    plan = _plan(fitted, inst, read, [band.spatial_filter for band in fitted.bands])
    if not plan.recording.segments:
        raise ValueError(
            f"{arg('skip_by_annotation')} covers the whole recording, leaving nothing "
            f"to filter. Pass {arg('skip_by_annotation', ())} or change the "
            "annotations."
        )
    temporal = _temporal(fitted, plan.recording)
    plan = replace(plan, temporal=temporal, motion=fitted.movement)
    return _carry_out(fitted, inst, plan, preload, damage)


def apply_to_data(fitted: FittedFilter, inst: Inst, part: str, preload: bool) -> Inst:
    """Apply the spatial step alone, to any data of the same sensors."""
    inst, read, spatial_filters = match_data(fitted, readable(inst, preload), part)
    plan = _plan(fitted, inst, read, spatial_filters)
    if part != "internal":
        return deliver(inst, plan, inst.info.copy(), preload)
    return _carry_out(fitted, inst, plan, preload)


def rerun(fitted: FittedFilter, inst: Inst, preload: bool) -> Inst:
    """Filter a run again as the call did, from the recording as it was passed."""
    time, movement = fitted.record.time, fitted.movement
    if time.st_duration is None and time.head_pos is None:
        return apply_to_data(fitted, inst, "internal", preload)
    check_input(inst, time)
    if time.head_pos is not None and movement is None:
        raise ValueError(
            "This operator does not hold the head's movement, as none from a file "
            "does. Fit it again with fit_maxwell_operator, or use its apply method for "
            "a head at rest."
        )
    if time.st_duration is not None and fitted.record.runs is None:
        raise ValueError("This operator was saved without its tSSS. Fit it again.")
    if movement is not None:
        if movement.n_times != inst.n_times:
            raise ValueError(
                f"This operator follows the head through {movement.n_times} samples, "
                f"and the recording has {inst.n_times}. Pass the one it was fitted to."
            )
        inst = as_tracked(inst, movement.trajectory, preload)
    inst, read, _ = match_data(fitted, readable(inst, preload), "internal")
    if len(read) < fitted.good.sum():
        raise ValueError(
            "tSSS and movement compensation need every channel that the operator "
            "reads. Fit it again with this recording's bad channels."
        )
    return run_filter(fitted, inst, preload)


def moments_of(fitted: FittedFilter, inst: Data, part: str) -> FloatArray:
    """Return the moments of Raw, Epochs or Evoked, with time last."""
    inst, read, (spatial_filter,) = match_data(fitted, readable(inst, True), part)
    recording = open_recording(inst, read, fitted.record.time.skipped)
    moments = np.empty((len(spatial_filter.unmix), recording.n_times))
    for start, stop in blocks([(0, recording.n_times)], BLOCK_SAMPLES):
        moments[:, start:stop] = spatial_filter.moments(recording.good(start, stop))
    for start, stop in recording.gaps:
        moments[:, start:stop] = np.nan
    if isinstance(inst, mne.BaseEpochs):
        return moments.reshape(len(moments), len(inst), -1).swapaxes(0, 1)
    return moments
