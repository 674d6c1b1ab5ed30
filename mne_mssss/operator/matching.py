"""Matching a fitted filter to data with other channels, sensors or projectors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import (
    check_unprocessed,
    find_names,
    meg_channels,
    meg_names,
    names_where,
    projected_patterns,
)
from .._utils.linalg import pseudo_inverse, svd
from .._utils.log import listed, log, warn
from .._utils.mne_private import with_info
from .._utils.types import BoolArray, Data, FloatArray, Inst
from ..forward.frames import pose_for_calibrated
from ..forward.poses import recorded_pose, rigid
from ..forward.remapping import SensorRemapping, remap
from ..forward.sensor_table import check_uncalibrated
from ..forward.sensors import check_same_grade
from ..spatial.model import Decomposition, SpatialFilter
from .fitted import FittedFilter

_SAME_POSE_METRES, _NEAR = 0.002, 0.01
# The usual size of sensor noise over the brain's signal, and a gain that is rounding.
_NOISE_OVER_BRAIN, _UNSEEN = 0.1, 1e-5


def filter_for_part(
    fitted: FittedFilter, band: Decomposition, part: str
) -> SpatialFilter:
    """Return the filter for the internal, external or residual part."""
    if part == "internal":
        return band.spatial_filter
    k, good = band.recon.shape[1], fitted.good
    offset = np.zeros(len(band.unmix)) if band.offset is None else band.offset
    if part == "external":
        return SpatialFilter(band.patterns[:, k:], band.unmix[k:], offset[k:])
    decoupler = np.eye(len(good)) if fitted.decoupler is None else fitted.decoupler
    decoupled = decoupler[good][:, good]
    rest = decoupled - band.patterns[good] @ band.unmix
    everywhere = np.eye(len(good))[:, good]
    return SpatialFilter(everywhere, rest, -band.patterns[good] @ offset)


def _predictor(
    fitted: FittedFilter, band: Decomposition, lost: BoolArray, inside_only: bool
) -> FloatArray:
    """Return the matrix from the remaining good channels to all good channels."""
    scale = fitted.scale[fitted.good]
    patterns = band.patterns[fitted.good] * scale[:, np.newaxis]
    if inside_only:
        patterns = patterns[:, : band.recon.shape[1]]
    matrix = np.eye(len(lost))[:, ~lost]
    if lost.any():
        matrix[lost] = patterns[lost] @ pseudo_inverse(patterns[~lost])
    return matrix * scale[~lost] / scale[:, np.newaxis]


def _refuse_other_array(
    fitted: FittedFilter, names: Sequence[str], what: str
) -> NoReturn:
    raise ValueError(
        f"The operator does not fit the {what}. It was fitted to {len(fitted.names)} "
        f"MEG channels ({listed(fitted.names, 3)}), and not to {listed(names, 3)}. Use "
        "an operator of this array, or give the channels their earlier names."
    )


def match_channels(
    fitted: FittedFilter,
    names: Sequence[str],
    bads: Sequence[str],
    what: str,
    displaced: Sequence[str] = (),
) -> tuple[list[str], BoolArray]:
    """Return the channels to read, and which good channels must be predicted.

    The user has been told of those ``displaced``, in whose place no sensor is.
    """
    good = names_where(fitted.names, fitted.good)
    if (absent := find_names(good, names) < 0).all():
        _refuse_other_array(fitted, names, what)
    # MNE's forward solutions never hold the reference sensors.
    missing = absent & (fitted.is_meg[fitted.good] | (what != "forward solution"))
    if missing.any():
        raise ValueError(
            f"The {what} lacks channels that the operator reads: "
            f"{listed(names_where(good, missing))}. Apply it before picking "
            "channels, or fit it with these marked bad."
        )
    is_displaced = (find_names(good, displaced) >= 0) & ~absent
    marked = (find_names(good, bads) >= 0) & ~absent & ~is_displaced
    if (unread := marked | is_displaced).sum() > len(good) / 10:
        raise ValueError(
            f"The {what} marks {unread.sum()} channels bad that the operator reads, or "
            f"has them elsewhere: {listed(names_where(good, unread))}. Fit it with "
            "these marked bad."
        )
    if marked.any():
        warn(
            f"{listed(names_where(good, marked))} are bad in the {what} but were good "
            "when the operator was fitted. They are predicted from the others; for "
            "the same filter on both, fit with these marked bad."
        )
    lost = absent | unread
    return names_where(good, ~lost), lost


def check_known_channels(fitted: FittedFilter, info: mne.Info, what: str) -> None:
    """Refuse MEG channels that the filter does not know."""
    names = meg_names(info)
    unknown = find_names(names, fitted.names + fitted.header.unusable) < 0
    if unknown.any() and np.mean(find_names(fitted.names, names) < 0) > 0.5:
        _refuse_other_array(fitted, names_where(names, unknown), what)
    if unknown.any():
        raise ValueError(
            f"The {what} has MEG channels that the operator does not know: "
            f"{listed(names_where(names, unknown))}. They would stay unfiltered; drop "
            "them, or fit the operator with them."
        )


def with_fitted_sensors(
    fitted: FittedFilter, inst: Any, with_bads: bool = False
) -> Any:
    """Return data, or an Info, with the sensors of any calibration in a filter.

    ``with_bads`` also marks the channels that the calibration could not place.
    """
    if fitted.header.gains is None:
        return inst
    check_uncalibrated(header := getattr(inst, "info", inst))
    info = header.copy()
    rows = find_names(fitted.names, info["ch_names"])
    for ch, row, is_good in zip(fitted.header.chs, rows, fitted.good, strict=True):
        if row >= 0:
            info["chs"][row]["loc"] = ch["loc"].copy()
            if with_bads and not is_good and info["ch_names"][row] not in info["bads"]:
                info["bads"].append(info["ch_names"][row])
    if fitted.pose is None or pose_distance(fitted.pose, recorded_pose(info)) > _NEAR:
        info["dev_head_t"] = pose_for_calibrated(header, info)
    return with_info(inst, info)


def as_read(fitted: FittedFilter, inst: Inst) -> tuple[Inst, SensorRemapping]:
    """Return data with a filter's sensors, and how they were made.

    A run that shared a fit gets the channels and the order that the call gave it.
    """
    inst, header = with_fitted_sensors(fitted, inst), fitted.header
    layout = inst.info["chs"]
    if fitted.record.runs and isinstance(inst, BaseRaw) and meg_channels(inst.info):
        absent = ~fitted.good & (find_names(fitted.names, inst.ch_names) < 0)
        like = meg_channels(inst.info)[0]
        layout = [*layout, *(like | header.chs[k] for k in np.flatnonzero(absent))]
        places = find_names([ch["ch_name"] for ch in layout], fitted.all_names)
        if len(layout) == len(fitted.all_names) and places.min() >= 0:
            layout = [layout[k] for k in np.argsort(places)]
    return remap(
        inst, header.chs, "the data", fitted.skipped, layout, header.is_calibrated
    )


def report_remapping(remapping: SensorRemapping, what: str) -> list[str]:
    """Tell which sensors have moved since the fit; return those that leave a gap."""
    warn(*remapping.warnings(f"the {what}", "the fit"))
    found = remapping.placement
    is_displaced = found.unplaced | found.exchanged
    return names_where(remapping.names, remapping.lost & is_displaced)


def pose_distance(first: FloatArray, second: FloatArray) -> float:
    """Return how far a point 7 cm from the origin can move between two poses."""
    change = first - second
    shift, turn = np.linalg.norm(change[:3, 3]), np.linalg.norm(change[:3, :3], 2)
    return float(shift + 0.07 * turn)


def at_pose(fitted: FittedFilter, info: mne.Info, what: str) -> FittedFilter:
    """Return the filter for a head where some data have it, or object to that head."""
    if fitted.pose is None or np.array_equal(pose := recorded_pose(info), np.eye(4)):
        return fitted  # an empty room has no transform, or the identity
    if (shift := pose_distance(fitted.pose, pose)) <= _SAME_POSE_METRES:
        return fitted
    message = (
        f"The head in the {what} is up to {1e3 * shift:.0f} mm from where it was "
        "when the operator was fitted. Fit an operator for this position."
    )
    is_moved, model = fitted.header.destination is not None, fitted.model
    if not is_moved and shift <= _NEAR:
        warn(message)
        return fitted
    if model is None:
        raise ValueError(message)
    pose = rigid(pose)
    if is_moved:
        log(f"Taking the head to the destination from where the {what} has it")
    else:
        log(f"Solving the filter for the head's position in the {what}")
        model = model.to_destination(pose)
    bands = [band.at(pose, model.kept) for band in model.bands]
    split = fitted.split and model.least_squares.subspace_split(pose)
    return replace(fitted, bands=bands, split=split, pose=pose, model=model)


def _restorer(
    fitted: FittedFilter, band: Decomposition, inputs: FloatArray, changed: FloatArray
) -> FloatArray:
    """Return the matrix that puts back the likeliest amounts of projected patterns.

    Those are the ones that leave the least residual, and then the least output.
    ``inputs`` makes all good channels from those that are read.
    """
    scale = fitted.scale[:, np.newaxis]
    parts = (filter_for_part(fitted, band, x) for x in ("residual", "internal"))
    residual, output = (scale * x.recon @ x.unmix @ inputs for x in parts)
    cost = np.vstack([residual, _NOISE_OVER_BRAIN * output])
    sizes = np.linalg.norm(scale[fitted.good] * inputs @ changed, axis=0)
    changed = changed[:, sizes > 0] / sizes[sizes > 0]
    u, singular, vt = svd(cost @ changed)
    seen = singular > _UNSEEN  # the amount of the others does not matter
    amounts = vt[seen].T / singular[seen] @ u[:, seen].T @ cost
    return np.eye(inputs.shape[1]) - changed @ amounts


def _inputs(
    fitted: FittedFilter,
    band: Decomposition,
    lost: BoolArray,
    projected: FloatArray | None,
    inside_only: bool = False,
) -> FloatArray:
    inputs = _predictor(fitted, band, lost, inside_only)
    if projected is None or not projected.any():
        return inputs
    return inputs @ _restorer(fitted, band, inputs, projected)


def adapt(
    fitted: FittedFilter,
    band: Decomposition,
    spatial_filter: SpatialFilter,
    lost: BoolArray,
    projected: FloatArray | None = None,
    inside_only: bool = False,
) -> SpatialFilter:
    """Return a filter that predicts lost channels, and what projectors have removed."""
    inputs = _inputs(fitted, band, lost, projected, inside_only)
    return spatial_filter._replace(unmix=spatial_filter.unmix @ inputs)


class Matched(NamedTuple):
    """Data with a filter's sensors.

    Attributes
    ----------
    lost : array of bool, shape (n_good,)
        The channels that the filter would read, and must predict.
    projected : array, shape (n_read, n_patterns) | None
        The patterns that projectors have changed.
    inputs : list of array | None
        If there are any of either, each band's matrix that makes up for them.
    lacks_mean : bool
        Whether the mean that Foster's offset restores has been taken out.
    """

    inst: Data
    lost: BoolArray
    projected: FloatArray | None = None
    inputs: Sequence[FloatArray] | None = None
    lacks_mean: bool = False

    def filters(self, fitted: FittedFilter, part: str) -> Iterator[SpatialFilter]:
        """Yield each band's filter for the channels that are read."""
        for index, band in enumerate(fitted.bands):
            recon, unmix, offset = filter_for_part(fitted, band, part)
            unmix = unmix if self.inputs is None else unmix @ self.inputs[index]
            yield SpatialFilter(recon, unmix, None if self.lacks_mean else offset)


def match_data(fitted: FittedFilter, inst: Data) -> Matched:
    """Return data with the filter's sensors, or refuse those that it cannot treat."""
    what = "data"
    check_unprocessed(inst.info, what=what)
    check_known_channels(fitted, inst.info, what)
    inst, remapping = as_read(fitted, inst)
    info, displaced = inst.info, report_remapping(remapping, what)
    read, lost = match_channels(fitted, inst.ch_names, info["bads"], what, displaced)
    check_same_grade(fitted.header.chs, info, what)
    projected, inputs = projected_patterns(info, read), None
    if lost.any() or projected.any():
        inputs = [_inputs(fitted, band, lost, projected) for band in fitted.bands]
    is_corrected = getattr(inst, "baseline", None) is not None
    lacks_mean = is_corrected or info["highpass"] > fitted.highpass
    return Matched(inst, lost, projected, inputs, lacks_mean)
