"""Applying a fitted filter to data, covariances and forward models, by channel name."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg
from .._utils.channels import (
    find_names,
    names_where,
    projected_patterns,
    touches_meg,
)
from .._utils.linalg import orthonormal
from .._utils.log import listed, log, warn
from .._utils.mne_private import forward_matrices, set_info
from .._utils.types import BoolArray, Data, FloatArray, Inst, Span
from ..data.bands import FilterBank
from ..data.lazy import readable
from ..data.recording import BLOCK_SAMPLES, Recording, annotated, open_recording
from ..data.spans import blocks
from ..data.statistics import check_covariance
from ..forward.poses import reframed
from ..forward.remapping import find_placement, find_remapping
from ..forward.sensors import check_same_grade
from ..movement.tracking import as_tracked
from ..spatial.model import SpatialFilter
from ..steps.brain_or_artefact import Typical
from ..steps.episodes import Episodes, find_episodes
from ..steps.faults import BEYOND_REPAIR, SensorFaults, repair
from ..steps.growth import RmsMonitor
from ..steps.stream import Plan, run_plan
from ..steps.subtraction import UNCLEANED, without_episodes
from ..steps.tsss import Protected, TemporalStep, check_input, protect, window_length
from ..wearable.motion import without_motion
from .fitted import FittedFilter
from .header import PROJECTOR_NAME
from .matching import (
    adapt,
    check_known_channels,
    check_pose,
    filter_for_part,
    match_channels,
    match_data,
    pose_distance,
    report_remapping,
)

_FORWARD_MARK = "Maxwell filtered by mne-mssss"


def _rms_monitor(fitted: FittedFilter, recording: Recording) -> RmsMonitor:
    """Return a watch on the channels around the head that are read and written."""
    rows = find_names(fitted.names, recording.info["ch_names"])
    chosen = fitted.is_meg & np.isin(rows, recording.picks)
    return RmsMonitor(recording, rows[chosen], fitted.scale[chosen])


def _plan(
    fitted: FittedFilter, inst: Data, read: list[str], filters: list[SpatialFilter]
) -> Plan:
    rows = find_names(fitted.names, inst.ch_names)
    return Plan(
        recording=open_recording(inst, read, fitted.time.skipped),
        written=rows[rows >= 0],
        at_rest=[x._replace(recon=x.recon[rows >= 0]) for x in filters],
        bands=FilterBank(fitted.edges, inst.info["sfreq"]),
    )


def _protected(fitted: FittedFilter, recording: Recording) -> Protected | None:
    """Return the fields that tSSS must spare, in the signal that it works on."""
    if fitted.protected is None:
        return None
    time, scale, good = fitted.time, fitted.scale, fitted.good
    recon, unmix, _ = fitted.main.spatial_filter
    recorded = fitted.as_recorded(fitted.protected)
    step = scale[:, None] * recon @ unmix
    if time.st_fixed and not time.st_only:
        return protect(recorded, scale[good], step)
    written = find_names(fitted.names, recording.info["ch_names"]) >= 0
    if time.st_only:
        spread = np.eye(len(good))[written][:, good]
        return protect(spread @ recorded, spread @ scale[good], step @ spread.T)
    filtered = (recon @ unmix @ recorded)[written]
    return protect(filtered, scale[written], np.diag(scale[written]))


def _temporal(fitted: FittedFilter, recording: Recording) -> TemporalStep | None:
    time, good = fitted.time, fitted.good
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
    return TemporalStep(
        time, length, decoupler, fitted.split, _protected(fitted, recording)
    )


def _follow_time(
    fitted: FittedFilter, recording: Recording, episodes: Episodes | None
) -> tuple[Recording, FloatArray, list[Span]]:
    """Subtract the artefacts that come and go, after finding them if need be."""
    assert fitted.episode_shapes is not None
    rows = find_names(recording.names, names_where(fitted.names, fitted.good))
    brain = fitted.as_recorded(fitted.kept_patterns)[rows]
    if episodes is None:
        shapes, passed = fitted.episode_shapes[:, rows][:, :, rows], None
        if fitted.typical_cov is not None:
            whiten = Typical(fitted.typical_cov[np.ix_(rows, rows)], shapes).whiten
            passed = orthonormal(whiten @ brain).T @ whiten
        episodes = find_episodes(recording, shapes, passed)
    recording, table, left = without_episodes(
        recording, episodes, brain, fitted.scale[fitted.good][rows]
    )
    if len(table):
        log(
            f"Subtracting {len(table)} brief artefacts, in "
            f"{np.sum(table[:, 1] - table[:, 0]):.0f} s of the recording"
        )
    if left:
        times = [
            f"{a / recording.sfreq:.1f} to {b / recording.sfreq:.1f} s" for a, b in left
        ]
        warn(
            f"An artefact from {listed(times, 5)} cannot be removed well, and is "
            f"marked {UNCLEANED}."
        )
    return recording, table, left


def _carry_out(
    fitted: FittedFilter,
    inst: Inst,
    plan: Plan,
    preload: bool,
    faults: SensorFaults | None = None,
    episodes: Episodes | None = None,
) -> tuple[Inst, FloatArray | None]:
    """Repair faults, subtract brief artefacts, filter; return the episodes too."""
    recording = plan.recording
    beyond_repair: Sequence[Span] = ()
    table, uncleaned = None, list[Span]()
    is_spatial = not (plan.temporal and plan.temporal.options.st_only)
    if is_spatial and fitted.source_fields is not None and isinstance(inst, BaseRaw):
        rows = find_names(recording.names, fitted.names)
        recording, beyond_repair = repair(recording, fitted.source_fields[rows], faults)
        if fitted.episode_shapes is not None:
            recording, table, uncleaned = _follow_time(fitted, recording, episodes)
    if plan.adds_positions and fitted.movement is not None:
        recording = fitted.movement.prepare(recording)
    plan = replace(plan, recording=recording, monitor=_rms_monitor(fitted, recording))
    header = fitted.header.with_tsss(plan.temporal, recording.sfreq)
    info = header.applied_to(inst.info, fitted.fit_id, plan.adds_positions)
    clean = annotated(run_plan(inst, plan, info, preload), beyond_repair, BEYOND_REPAIR)
    return annotated(clean, uncleaned, UNCLEANED), table


def run_filter(
    fitted: FittedFilter,
    inst: Inst,
    preload: bool,
    faults: SensorFaults | None = None,
    episodes: Episodes | None = None,
) -> tuple[Inst, FloatArray | None]:
    """Filter a filter's own run, with tSSS and movement; return its episodes too."""
    read = names_where(fitted.names, fitted.good)
    plan = _plan(fitted, inst, read, [band.spatial_filter for band in fitted.bands])
    if not plan.recording.segments:
        raise ValueError(
            f"{arg('skip_by_annotation')} covers the whole recording, leaving nothing "
            f"to filter. Pass {arg('skip_by_annotation', ())} or change the "
            "annotations."
        )
    temporal = _temporal(fitted, plan.recording)
    plan = replace(plan, temporal=temporal, movement=fitted.movement)
    return _carry_out(fitted, inst, plan, preload, faults, episodes)


def as_prepared(fitted: FittedFilter, inst: Inst, preload: bool) -> Inst:
    """Return an operator's own run after the steps that came before its filter."""
    if not isinstance(inst, BaseRaw):
        return inst
    if (movement := fitted.movement) and movement.n_times == inst.n_times:
        inst = as_tracked(inst, movement.trajectory.corrections, preload)
    if (motion := fitted.motion) and motion.is_of(inst):
        inst = without_motion(inst, motion, preload)
    return inst


def apply_to_data(fitted: FittedFilter, inst: Inst, part: str, preload: bool) -> Inst:
    """Apply the spatial step alone, to any data of the same sensors."""
    inst, read, spatial_filters = match_data(fitted, readable(inst, preload), part)
    plan = _plan(fitted, inst, read, spatial_filters)
    if part != "internal":
        return run_plan(inst, plan, inst.info.copy(), preload)
    return _carry_out(fitted, inst, plan, preload)[0]


def rerun(fitted: FittedFilter, inst: Inst, preload: bool) -> Inst:
    """Filter a run again as the call did, from the recording as it was passed."""
    if fitted.subtracts_motion and not (fitted.motion and fitted.motion.is_of(inst)):
        raise ValueError(
            "This operator does not hold this recording's movement, as none from a "
            "file does. Filter the recording again with its motion capture."
        )
    inst = as_prepared(fitted, inst, preload)
    time, movement = fitted.time, fitted.movement
    if time.st_duration is None and not fitted.follows_head:
        return apply_to_data(fitted, inst, "internal", preload)
    check_input(inst, time, fitted.follows_head)
    if fitted.follows_head and movement is None:
        raise ValueError(
            "This operator does not hold the head's movement, as none from a file "
            "does. Fit it again with fit_maxwell_operator, or use its apply method for "
            "a head at rest."
        )
    if fitted.lacks_tsss:
        raise ValueError("This operator was saved without its tSSS. Fit it again.")
    if movement is not None and movement.n_times != inst.n_times:
        raise ValueError(
            f"This operator follows the head through {movement.n_times} samples, and "
            f"the recording has {inst.n_times}. Pass the one it was fitted to."
        )
    inst, read, _ = match_data(fitted, readable(inst, preload), "internal")
    if len(read) < fitted.good.sum():
        raise ValueError(
            "tSSS and movement compensation need every channel that the operator "
            "reads. Fit it again with this recording's bad channels."
        )
    return run_filter(fitted, inst, preload)[0]


def moments_of(fitted: FittedFilter, inst: Data, part: str) -> FloatArray:
    """Return the moments of Raw, Epochs or Evoked, with time last."""
    inst, read, (spatial_filter,) = match_data(fitted, readable(inst, True), part)
    recording = open_recording(inst, read, fitted.time.skipped)
    moments = np.empty((len(spatial_filter.unmix), recording.n_times))
    for start, stop in blocks([(0, recording.n_times)], BLOCK_SAMPLES):
        moments[:, start:stop] = spatial_filter.moments(recording.good(start, stop))
    for start, stop in recording.gaps:
        moments[:, start:stop] = np.nan
    if isinstance(inst, mne.BaseEpochs):
        return moments.reshape(len(moments), len(inst), -1).swapaxes(0, 1)
    return moments


def _lies_in_output(
    fitted: FittedFilter, cov: FloatArray, rows: BoolArray, share: float
) -> bool:
    """Tell whether the output space holds all but a share of the power on some rows."""
    scale = fitted.scale[rows, np.newaxis]
    span = orthonormal(scale * fitted.bands[0].recon[rows], 1e-6)
    scaled = scale * cov * scale.T
    inside = np.sum(span * (scaled @ span))
    return span.shape[1] < len(cov) and inside > (1 - share) * np.trace(scaled)


def _warn_if_filtered(fitted: FittedFilter, cov: FloatArray) -> None:
    """Warn of a covariance of the good channels that lies in the filter's output."""
    if _lies_in_output(fitted, cov, fitted.good, 1e-9):
        warn(
            "This covariance seems to be of data that are filtered already. If so, "
            "use it as it is: filtering it again would shrink it twice."
        )


def apply_to_covariance(
    fitted: FittedFilter, cov: mne.Covariance, part: str
) -> mne.Covariance:
    """Return W C Wᵀ; the reconstructed channels are added if it lacks them."""
    own, names = fitted.names, list(cov["names"])
    if any(proj["desc"].startswith(PROJECTOR_NAME) for proj in cov["projs"]):
        raise RuntimeError("This covariance is filtered already. Use it as it is.")
    read, lost = match_channels(fitted, names, cov["bads"], "covariance")
    band, projected = fitted.bands[0], projected_patterns(cov, read)
    spatial_filter = filter_for_part(fitted, band, part)
    spatial_filter = adapt(fitted, band, spatial_filter, lost, projected)
    data = np.diag(cov["data"]) if cov["data"].ndim == 1 else cov["data"]
    columns = find_names(read, names)
    check_covariance(of_good := data[np.ix_(columns, columns)], "covariance")
    if not lost.any():
        _warn_if_filtered(fitted, of_good)
    absent = find_names(own, names) < 0
    after = names + names_where(own, absent)
    order = find_names(after, fitted.all_names)
    if absent.any() and (order >= 0).all():
        after = [after[index] for index in np.argsort(order)]
    others = names_where(names, find_names(names, own) < 0)
    source = np.r_[columns, find_names(others, names)]
    matrix = np.zeros((len(after), len(source)))
    recon, unmix, _ = spatial_filter
    matrix[find_names(own, after), : len(read)] = recon @ unmix
    matrix[find_names(others, after), len(read) :] = np.eye(len(others))
    filtered = matrix @ data[np.ix_(source, source)] @ matrix.T
    passed = names_where(others, find_names(others, fitted.header.unusable) >= 0)
    return mne.Covariance(
        (filtered + filtered.T) / 2,
        after,
        bads=[name for name in others if name in cov["bads"] or name in passed]
        + list(fitted.header.kept_bads),
        projs=[copy.deepcopy(p) for p in cov["projs"] if not touches_meg(p, own)]
        + (fitted.header.projs(after) if part == "internal" else []),
        nfree=cov["nfree"],
        method=cov.get("method"),
    )


def apply_to_forward(
    fitted: FittedFilter, forward: mne.Forward, part: str
) -> mne.Forward:
    """Filter each source's field, for a head where it was recorded or moved to."""
    what, info, names = "forward solution", forward["info"], forward["sol"]["row_names"]
    check_known_channels(fitted, info, what)
    chs = fitted.header.chs
    found = find_placement(chs, info, f"the {what}", fitted.header.is_calibrated)
    remapping, info = find_remapping(chs, found, ()), reframed(info, found.frame)
    displaced = report_remapping(remapping, what)
    read, lost = match_channels(fitted, names, [], what, displaced)
    check_same_grade(chs, info, what)
    if _FORWARD_MARK in (forward["info"].get("command_line") or ""):
        raise RuntimeError(
            "This forward solution is filtered already. Use it as it is."
        )
    band, destination = fitted.bands[0], fitted.header.destination
    spatial_filter = filter_for_part(fitted, band, part)
    pose = info["dev_head_t"]["trans"]
    if (
        fitted.unmix_at_destination is not None
        and part == "internal"
        and destination is not None
        and pose_distance(pose, destination) < 1e-4
    ):
        spatial_filter = spatial_filter._replace(unmix=fitted.unmix_at_destination[0])
    else:
        check_pose(fitted, info, what)
    spatial_filter = adapt(fitted, band, spatial_filter, lost, inside_only=True)
    rows, columns = find_names(fitted.names, names), find_names(read, names)
    matrix = spatial_filter.recon[rows >= 0] @ spatial_filter.unmix
    if remapping.matrix is not None:
        mixture = remapping.matrix[find_names(read, fitted.names)]
        used = mixture.any(axis=0)
        matrix, columns = matrix @ mixture[:, used], rows[used]
    if fitted.header.gains is not None:  # a forward model has sensors of unit gain
        matrix = (
            matrix
            / fitted.header.gains[find_names([names[k] for k in columns], fitted.names)]
        )
    out = forward.copy()
    if not found.is_same:
        set_info(out["info"], dev_head_t=info["dev_head_t"].copy())
        for row in np.flatnonzero(rows >= 0):
            out["info"]["chs"][rows[row]]["loc"] = chs[row]["loc"].copy()
    for gain, source in zip(
        forward_matrices(out), forward_matrices(forward), strict=True
    ):
        if not np.isfinite(source[columns]).all():
            raise ValueError(
                "The forward solution has non-finite entries. Compute it again."
            )
        gain[rows[rows >= 0]] = matrix @ source[columns]
    written = {names[row] for row in rows if row >= 0}
    passed = names_where(names, find_names(names, fitted.header.unusable) >= 0)
    bads = [name for name in info["bads"] if name not in written]
    set_info(out["info"], bads=list(dict.fromkeys(bads + passed)))
    if destination is not None:
        moved = mne.Transform("meg", "head", destination.copy())
        set_info(out["info"], dev_head_t=moved)
    # Of all that a Forward holds, FIF keeps only this free text.
    steps = [info.get("command_line"), _FORWARD_MARK]
    set_info(out["info"], command_line="; ".join(filter(None, steps)))
    return out
