"""The names in an operator's file, and how the files of earlier versions are read.

Users' files have these names, and those of the formulas' parameters. So they never
change: something new goes into a new version.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from ..data.fingerprint import Fingerprint
from ..forward.coils import Coils
from ..forward.dipoles import DipoleFields
from ..forward.harmonics import spherical_basis, spheroidal_basis
from ..forward.head import Spheroid
from ..forward.patterns import Patterns, projected_fields, side_by_side
from ..forward.sensors import Sensors
from ..movement.trajectory import CoilFits, Trajectory
from ..spatial import inverses
from ..spatial.matrix import MovingModel
from ..spatial.model import Decomposition, SpatialModel, SubspaceSplit
from ..steps.blinks import Blinks
from ..steps.lasting import LastingInterference
from ..steps.recorded import (
    CoilTones,
    HeaderPose,
    MotionSubtraction,
    MovementCompensation,
)
from ..steps.searching import BriefArtefacts, SensorRepair, TemporalProjection
from ..steps.step import Step
from ..steps.tsss import TimeOptions
from ..wearable.helmet_path import HelmetPath, Mounting
from ..wearable.motion import MotionArtefact, RoomTerms
from .editing import solve_blocking, solve_passing
from .findings import Component, Findings
from .fitted import FittedFilter
from .header import Header
from .record import Record, digest

FORMAT_VERSION = 8
# Each kind of entry, with its class and the fields that are stored.
ENTRIES: dict[str, tuple[type, str]] = {
    "Filter": (
        FittedFilter,
        "names good scale decoupler sfreq bands edges main_band split protected model "
        "header steps fingerprint skipped unmix_at_destination all_names highpass pose "
        "rank origins condition_number spectrum geometry findings record fit_id "
        "ignore_ref keep user_patterns as_fitted",
    ),
    "Header": (
        Header,
        "method chs unusable max_info destination projectors is_projected "
        "kept_bads gains wrong_pose",
    ),
    "Record": (
        Record,
        "parameters versions user_specified details warnings runs changes",
    ),
    "Findings": (
        Findings,
        "patterns strengths kinds noise suspect_channels depths gains n_independent "
        "components",
    ),
    "Component": (
        Component,
        "kind pattern strength brain_probability is_removed is_in_room",
    ),
    "Fingerprint": (Fingerprint, "names first_samp n_times samples changes tolerances"),
    "Decomposition": (Decomposition, "recon patterns unmix offset"),
    "Split": (SubspaceSplit, "coordinates internal residual"),
    "MovingModel": (
        MovingModel,
        "least_squares bands kept centre destination fitted_pose interp matches_mne",
    ),
    "Model": (
        SpatialModel,
        "sensors internal external recon solve reselect bad_condition mean",
    ),
    "Sensors": (
        Sensors,
        "chs good scale nominal actual decoupler unusable sees_uniform gains",
    ),
    "Coils": (Coils, "points normals weights"),
    "Patterns": (Patterns, "fields mixing fixed"),
    "Dipoles": (DipoleFields, "positions centre"),
    "Spheroid": (Spheroid, "centre axes major minor"),
    "HeaderPose": (HeaderPose, "recorded pose"),
    "CoilTones": (CoilTones, "stretches bursts"),
    "MotionSubtraction": (MotionSubtraction, "artefact"),
    "SensorRepair": (SensorRepair, "brain step_cov was_fitted_to_epochs"),
    "BriefArtefacts": (BriefArtefacts, "shapes typical_cov table was_fitted_alone"),
    "LastingInterference": (LastingInterference, "shapes typical_cov"),
    "Blinks": (Blinks, "patterns rows"),
    "TemporalProjection": (TemporalProjection, "options"),
    "MovementCompensation": (MovementCompensation, "trajectory"),
    "TimeOptions": (
        TimeOptions,
        "st_duration st_correlation st_fixed st_only st_overlap",
    ),
    "Trajectory": (Trajectory, "samples rows coils untracked n_assumed"),
    "CoilFits": (CoilFits, "labels seconds goodness errors used"),
    "Motion": (
        MotionArtefact,
        "names terms step local responses segments uncaptured sentence first",
    ),
    "RoomTerms": (
        RoomTerms,
        "mounting room zero times lost measured matrix ends misses",
    ),
    "Mounting": (Mounting, "path parameters"),
    "HelmetPath": (HelmetPath, "times knots coefficients middle duration"),
}
# Only these functions can be named in a file, so reading one runs no other code.
FORMULAS: dict[str, Callable[..., Any]] = {
    "spherical harmonics": spherical_basis,
    "spheroidal harmonics": spheroidal_basis,
    "side by side": side_by_side,
    "projected": projected_fields,
    "least squares": inverses.least_squares,
    "iterative": inverses.solve_iterative,
    "Foster": inverses.solve_foster,
    "minimum information": inverses.solve_minimum,
    "Wiener": inverses.solve_wiener,
    "unit gains": inverses.unit_gains,
    "bounded gains": inverses.bounded_gains,
    "shrunken gains": inverses.shrunken_gains,
    "passing": solve_passing,
    "blocking": solve_blocking,
}
_EARLIER_KINDS = {"external": "room", "empty room": "room", "artefact": "unknown"}
_EARLIER_EDIT = re.compile(
    r"On inspection, component (\d+) .* was (put back|taken out)"
)


def _earlier_steps(state: dict[str, Any]) -> Iterator[Step]:
    given = state["parameters"]
    if state.get("subtracts_motion"):
        yield MotionSubtraction(None)
    if state.get("source_fields") is not None:
        yield SensorRepair(state["source_fields"], state.get("step_cov"))
    if state.get("episode_shapes") is not None:
        table = np.zeros((0, 3)) if state["episodes"] is None else state["episodes"]
        yield BriefArtefacts(state["episode_shapes"], state["typical_cov"], table)
    if given["st_duration"] is not None:
        options = TimeOptions(**{x.name: given[x.name] for x in fields(TimeOptions)})
        yield TemporalProjection(options)
    if given["head_pos"] is not None:
        yield MovementCompensation(None)


def _from_state(state: dict[str, Any]) -> FittedFilter:
    """Return the filter of versions 1 to 6, which had one flat entry for it."""
    given, main = state["parameters"], state["bands"][state.get("main_band") or 0]
    edits = filter(None, map(_EARLIER_EDIT.match, state.get("details", ())))
    state |= {"user_specified": state.get("typed")}
    state["changes"] = [
        f"edit({'restore' if x[2] == 'put back' else 'remove'}={x[1]})" for x in edits
    ]
    state |= {
        "record": Record(
            **{x.name: state[x.name] for x in fields(Record) if x.name in state}
        ),
        "names": [ch["ch_name"] for ch in state["header"].chs],
        "steps": list(_earlier_steps(state)),
        "skipped": TimeOptions(skip_by_annotation=given["skip_by_annotation"]).skipped,
        "fit_id": state.get("fit_id") or digest(main.unmix),
        "ignore_ref": given["ignore_ref"],
        "keep": given.get("keep"),
    }
    return FittedFilter(
        **{x: state[x] for x in ENTRIES["Filter"][1].split() if x in state}
    )


def rebuilt(tag: str, items: dict[str, Any], version: int) -> Any:
    """Return the object for one entry of a file of any version."""
    if tag == "State":
        return _from_state(items)
    kind, names = ENTRIES[tag]
    if version >= 7 and set(items) != set(names.split()):
        raise ValueError(f"its {tag} entry has other fields than version {version}")
    if kind is Component:
        items.setdefault("is_in_room", items["kind"] == "empty room")
        items["kind"] = _EARLIER_KINDS.get(items["kind"], items["kind"])
    if kind is Findings:
        items["kinds"] = [_EARLIER_KINDS.get(x, x) for x in items["kinds"]]
    return kind(**items)
