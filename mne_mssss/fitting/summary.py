"""From a fit to the filter of one run, as plain arrays with a record."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import mne
import numpy as np
import scipy
from mne.io.constants import FIFF

from .._utils.channels import names_where
from .._utils.linalg import condition_number, singular_values, unit_columns
from .._utils.log import log
from .._utils.types import IntArray
from .._version import __version__
from ..geometry.poses import recorded_pose, rigid
from ..operator.fitted import FittedFilter
from ..operator.header import Header, component_flags
from ..operator.record import Record, digest, plain
from .cautions import warn_if_lossy, warn_if_noisy
from .fit import Fit
from .options import Options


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
    given = {k: plain(x) for k, x in fit.options.arguments.items() if k != "head_pos"}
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
        parameters={name: plain(x) for name, x in options.arguments.items()}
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
    kept = fit.plain.patterns(pose)[1]
    chosen = kept if fit.plain.reselect is not None else None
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
            split = fit.plain.subspace_split(pose)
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
