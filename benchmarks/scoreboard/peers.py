"""The filters to beat: MNE's."""

from collections.abc import Callable

import mne
import numpy as np
from mne.preprocessing import compute_proj_hfc, maxwell_filter

from mne_mssss import maxwell_filter_extended

from .hazards import Visit
from .scenarios import Scenario


def room_projs(case: Scenario) -> list[mne.Projection]:
    """SSP vectors of the empty room, or without one of the recording itself."""
    source = case.raw if case.empty_room is None else case.empty_room
    return mne.compute_proj_raw(
        source, n_mag=8, n_grad=8, meg="combined", duration=None
    )


def _project(case: Scenario, projs: list[mne.Projection]) -> np.ndarray:
    return case.raw.copy().add_proj(projs).apply_proj().get_data()


def _maxwell(case: Scenario, **kwargs: object) -> np.ndarray:
    int_order, ext_order = (8, 3) if case.raw.info["nchan"] > 100 else (6, 2)
    options = {
        "int_order": int_order,
        "ext_order": ext_order,
        "bad_condition": "ignore",
    }
    return maxwell_filter(case.raw, **options, **kwargs).get_data()


PEERS: dict[str, Callable[[Scenario], np.ndarray]] = {
    "mne hfc": lambda case: _project(case, compute_proj_hfc(case.raw.info, order=2)),
    "mne ssp": lambda case: _project(case, room_projs(case)),
    "mne sss": _maxwell,
    "mne esss": lambda case: _maxwell(case, extended_proj=room_projs(case)),
}


def best_of_mne(case: Visit) -> np.ndarray:
    """Return the best of HFC, SSP, tSSS and teSSS; method="sss" stands in for MNE."""
    int_order, ext_order = (8, 3) if case.raw.info["nchan"] > 100 else (6, 2)
    outputs = [PEERS[name](case) for name in ("mne hfc", "mne ssp")]
    for projs in ([], room_projs(case)):
        clean = maxwell_filter_extended(
            case.raw,
            int_order=int_order,
            ext_order=ext_order,
            st_duration=10.0,
            extended_proj=projs,
            bad_condition="ignore",
        )
        outputs.append(clean.get_data())
    return max(outputs, key=case.score)
