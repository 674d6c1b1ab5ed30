"""What has been done to a recording already."""

import mne
import numpy as np

from .channels import find_names, meg_picks


def touches_meg(proj: mne.Projection, names: list[str]) -> bool:
    """Tell whether a projector acts on any of the named channels."""
    return bool(np.any(find_names(proj["data"]["col_names"], names) >= 0))


def meg_names(info: mne.Info) -> list[str]:
    """Return the names of the MEG channels around the head."""
    picks = meg_picks(info)
    return [info["ch_names"][pick] for pick in picks]


def check_unprocessed(
    info: mne.Info,
    spatial: bool = True,
    temporal: bool = False,
    what: str = "recording",
) -> None:
    """Refuse data whose fields no longer obey the model, or a step done twice."""
    for entry in info["proc_history"]:
        done = entry.get("max_info", {})
        if (spatial and done.get("sss_info")) or (temporal and done.get("max_st")):
            raise RuntimeError(
                f"Maxwell filtering has already been applied to the {what}, and "
                "cannot be applied twice. Start from the unfiltered file."
            )
    names = meg_names(info)
    if any(proj["active"] and touches_meg(proj, names) for proj in info["projs"]):
        raise RuntimeError(
            f"The {what} has had MEG projectors applied, which bends its fields. "
            "Read the data again with proj=False, and apply projectors afterwards."
        )
