"""Telling which recordings are the runs of one visit."""

import re
import weakref
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import meg_channels
from .._utils.log import log, warn
from .._utils.types import FloatArray

Key = TypeVar("Key")
_LONGEST_VISIT = timedelta(hours=12)
_SAME_PLACE = 0.002  # metres


def bids_label(file: Path | str | None, entity: str) -> str | None:
    """Return the label of ``"sub"`` or ``"ses"`` in a file's name, or its folders'."""
    parts = Path(file or "").parts[-4:]
    labels = re.findall(rf"(?:^|[_/]){entity}-([A-Za-z0-9+]+)", "/".join(parts))
    return labels[-1] if labels else None


class Visit(NamedTuple):
    """What a recording tells of whose it is, and of when and how it was made.

    Attributes
    ----------
    sensors : dict
        The position of each MEG channel.
    subject : tuple
        The label in the file's name, and the identifier in its header; None if absent.
    setup : tuple
        What runs must have in common for one filter to serve them.
    """

    sensors: Mapping[str, FloatArray]
    subject: tuple[str | None, str | None]
    session: str | None
    digitisation: bytes
    span: tuple[datetime, datetime] | None
    setup: tuple[object, ...]

    def is_of_another_subject(self, other: "Visit") -> bool:
        """Tell whether two recordings name other subjects; a file's name decides."""
        pairs = zip(self.subject, other.subject, strict=True)
        return next((x != y for x, y in pairs if x and y), False)

    def may_be(self, other: "Visit") -> bool:
        """Tell whether nothing shows that two recordings are of different visits."""
        spans = self.span, other.span
        if spans[0] and spans[1] and abs(spans[0][0] - spans[1][0]) > _LONGEST_VISIT:
            return False
        # Sensors may be missing from a run, and a head is digitised once in a visit.
        shared = self.sensors.keys() & other.sensors.keys()
        if self.is_of_another_subject(other) or len(shared) <= len(self.sensors) / 2:
            return False
        pairs = (self.session, other.session), (self.digitisation, other.digitisation)
        if any(x and y and x != y for x, y in pairs):
            return False
        if any(map(all, (*zip(self.subject, other.subject, strict=True), pairs[1]))):
            return True
        # With no word on whose they are, only sensors that stayed in place tell.
        shifts = [np.linalg.norm(self.sensors[x] - other.sensors[x]) for x in shared]
        return bool(np.median(np.nan_to_num(shifts)) < _SAME_PLACE)

    def is_another_run_of(self, other: "Visit") -> bool:
        """Tell whether two recordings are surely of one visit, and share no sample."""
        if not (self.span and other.span and self.may_be(other)):
            return False
        return self.span[1] < other.span[0] or other.span[1] < self.span[0]


def read_visit(raw: BaseRaw, file: Path | None = None) -> Visit:
    """Return what tells the visit of a recording, which may be known by its file."""
    info, span, file = raw.info, None, file or raw.filenames[0]
    if info["meas_date"] is not None:
        start = info["meas_date"] + timedelta(seconds=raw.first_time)
        span = start, start + timedelta(seconds=raw.times[-1])
    subject = info["subject_info"] or {}
    who = subject.get("his_id") or subject.get("id")
    return Visit(
        {ch["ch_name"]: ch["loc"][:3].copy() for ch in meg_channels(info)},
        (bids_label(file, "sub"), str(who) if who else None),
        bids_label(file, "ses"),
        np.array([x["r"] for x in info["dig"] or ()], np.float32).tobytes(),
        span,
        (round(info["sfreq"], 3), info["dev_head_t"] is None, raw.compensation_grade),
    )


def group_visits(visits: Mapping[Key, Visit], is_one: bool = False) -> list[list[Key]]:
    """Sort recordings into visits. If they are said to be one, only subjects differ."""

    def belongs(own: Visit, other: Visit) -> bool:
        if is_one:
            return not own.is_of_another_subject(other)
        return own.setup == other.setup and own.may_be(other)

    groups: list[list[Key]] = []
    for key, visit in visits.items():
        for group in groups:
            if all(belongs(visit, visits[x]) for x in group):
                group.append(key)
                break
        else:
            groups.append([key])
    return groups


# The results of learned filters that the user still holds, and so may compare.
_results: list[tuple[weakref.ref[object], Visit]] = []


def note_separate_fit(inst: object, result: object) -> None:
    """Say that gains were learned from one recording; warn if another run's were."""
    if isinstance(inst, mne.Info):
        return
    advice = "To compare or join runs, fit them at once with maxwell_filter_runs."
    _results[:] = [(held, x) for held, x in _results if held() is not None]
    visit = read_visit(inst) if isinstance(inst, BaseRaw) else None
    if visit and any(visit.is_another_run_of(x) for _, x in _results):
        warn(
            "Another run of this visit was filtered by itself before this one. "
            "Gains that are learned apart differ, and a decoder can take that for a "
            f"difference between the runs. {advice}"
        )
    else:
        log(f"These gains were learned from this recording alone. {advice}")
    if visit:
        _results.append((weakref.ref(result), visit))
