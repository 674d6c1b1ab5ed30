"""Applying the matrix of a filter to covariances and forward models."""

import copy

import mne
import numpy as np

from .._utils.channels import find_names, names_where, projected_patterns, touches_meg
from .._utils.linalg import orthonormal
from .._utils.mne_private import forward_matrices, set_info
from .._utils.types import FloatArray, IntArray
from ..data.statistics import check_covariance
from ..forward.poses import reframed
from ..forward.remapping import find_placement, find_remapping
from ..forward.sensors import check_same_grade
from .fitted import FittedFilter
from .header import PROJECTOR_NAME
from .matching import (
    adapt,
    at_pose,
    check_known_channels,
    filter_for_part,
    match_channels,
    pose_distance,
    report_remapping,
)

_FORWARD_MARK = "Maxwell filtered by mne-mssss"


def _is_filtered(fitted: FittedFilter, cov: FloatArray, rows: IntArray) -> bool:
    """Tell whether a covariance of some channels lies in the filter's output."""
    scale = fitted.scale[rows, np.newaxis]
    span = orthonormal(scale * fitted.bands[0].recon[rows], 1e-6)
    scaled = scale * cov * scale.T
    inside = np.sum(span * (scaled @ span))
    return span.shape[1] < len(cov) and inside > (1 - 1e-9) * np.trace(scaled)


def apply_to_covariance(
    fitted: FittedFilter, cov: mne.Covariance, part: str
) -> mne.Covariance:
    """Return W C Wᵀ; the reconstructed channels are added if it lacks them."""
    own, names = fitted.names, list(cov["names"])
    read, lost = match_channels(fitted, names, cov["bads"], "covariance")
    band, projected = fitted.bands[0], projected_patterns(cov, read)
    spatial_filter = filter_for_part(fitted, band, part)
    spatial_filter = adapt(fitted, band, spatial_filter, lost, projected)
    data = np.diag(cov["data"]) if cov["data"].ndim == 1 else cov["data"]
    columns = find_names(read, names)
    check_covariance(of_good := data[np.ix_(columns, columns)], "covariance")
    has_ours = any(proj["desc"].startswith(PROJECTOR_NAME) for proj in cov["projs"])
    if has_ours or _is_filtered(fitted, of_good, find_names(read, own)):
        raise RuntimeError(
            "This covariance is filtered already, and a second time would shrink it. "
            "Use it as it is."
        )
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
        band = (fitted := at_pose(fitted, info, what)).bands[0]
        spatial_filter = filter_for_part(fitted, band, part)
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
