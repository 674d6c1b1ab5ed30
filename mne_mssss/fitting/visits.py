"""Noticing that the runs of one visit are fitted apart."""

import weakref
from datetime import datetime, timedelta
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.history import meg_names
from .._utils.log import log, warn
from ..io.bids import is_bids_name, subject_and_session

_LONGEST_VISIT = timedelta(hours=12)
WHY_TOGETHER = (
    "Filters that are learned apart differ, and a decoder or a statistical test can "
    "take that for a difference between the runs."
)


class Visit(NamedTuple):
    """What a recording's header tells of whose it is, and when it was made."""

    sensors: frozenset[str]
    subject: object
    digitisation: bytes
    span: tuple[datetime, datetime] | None

    def may_be(self, other: "Visit") -> bool:
        """Tell whether nothing shows that two recordings are of different visits."""
        if (
            self.span
            and other.span
            and abs(self.span[0] - other.span[0]) > _LONGEST_VISIT
        ):
            return False
        # Sensors may be missing from a run, and a head is digitised once in a visit.
        shared = len(self.sensors & other.sensors) > len(self.sensors) / 2
        pairs = (self.subject, other.subject), (self.digitisation, other.digitisation)
        return shared and not any(x and y and x != y for x, y in pairs)

    def is_another_run_of(self, other: "Visit") -> bool:
        """Tell whether two recordings are surely of one visit, and share no sample."""
        if not (self.span and other.span and self.may_be(other)):
            return False
        return self.span[1] < other.span[0] or other.span[1] < self.span[0]


def read_visit(raw: BaseRaw) -> Visit:
    """Return what tells a recording's visit."""
    info, span = raw.info, None
    if info["meas_date"] is not None:
        start = info["meas_date"] + timedelta(seconds=raw.first_time)
        span = start, start + timedelta(seconds=raw.times[-1])
    subject = info["subject_info"] or {}
    points = np.array([x["r"] for x in info["dig"] or ()], np.float32)
    who = subject.get("his_id") or subject.get("id")
    if (file := raw.filenames[0]) is not None and is_bids_name(file):
        who = subject_and_session(file)
    return Visit(frozenset(meg_names(info)), who, points.tobytes(), span)


# The results of learned filters that the user still holds, and so may compare.
_results: list[tuple[weakref.ref[object], Visit]] = []


def note_separate_fit(inst: object, result: object) -> None:
    """Say that a filter was learned from one recording; warn if another run's was."""
    if isinstance(inst, mne.Info):
        return
    advice = "To compare or join runs, fit them at once with maxwell_filter_runs."
    _results[:] = [(held, x) for held, x in _results if held() is not None]
    visit = read_visit(inst) if isinstance(inst, BaseRaw) else None
    if visit and any(visit.is_another_run_of(x) for _, x in _results):
        warn(
            "Another run of this visit was filtered by itself before this one. "
            f"{WHY_TOGETHER} {advice}"
        )
    else:
        log(f"This filter was learned from this recording alone. {advice}")
    if visit:
        _results.append((weakref.ref(result), visit))
