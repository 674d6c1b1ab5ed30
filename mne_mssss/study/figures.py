"""The figures of a run's quality, and the limits beyond which it is doubted."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from mne.io import BaseRaw

from ..data.recording import open_recording
from ..data.statistics import private_variance
from ..operator.fitted import FittedFilter
from ..quality.check import NOISE_REMAINS, Verdict
from ..wearable.capture import MotionCapture

Row = dict[str, Any]
# A run lies far from the rest at so many robust deviations, among so many subjects.
_FAR, _LEAST_SUBJECTS = 5.0, 6
_MOST_SHIFT = 7.0  # mm; two estimates of one head's position differ by 1 to 4
# On a radial array a sound subject's noise is about as large as the brain signal.
_MOST_REMAINDER = 2.0


class Column(NamedTuple):
    """A column of the table.

    Attributes
    ----------
    worse : int
        1 if high values are bad, and -1 if low ones are.
    limit : float | None
        Beyond this a run is to be reviewed, for the ``reason``. Without a reason, the
        check of the run has the limit, and gives its own.
    far : float | None
        So is one that is this many times worse than the study's median, and far from
        it.
    """

    title: str
    description: str
    units: str = ""
    digits: int = 0
    worse: int = 1
    limit: float | None = None
    reason: str = ""
    far: float | None = None


COLUMNS: dict[str, Column] = {
    "head_offset_mm": Column(
        "Head's offset",
        "From the header's head position to the one that the brain's activity shows.",
        "mm",
        1,
        limit=15,
    ),
    "head_shift_mm": Column(
        "Shift between runs",
        "How far the data say that the head has moved since the visit's first run, "
        "beyond what the headers say.",
        "mm",
        1,
        limit=_MOST_SHIFT,
        reason="The head lies {:.0f} mm from where it lay in the visit's first run, "
        "and the header does not show that.",
    ),
    "coverage_percent": Column(
        "Cortex covered",
        "The share of the cortex above the ears that has a good sensor near.",
        "%",
        worse=-1,
        limit=75,
        reason="The good sensors cover only {:.0f} % of the cortex.",
    ),
    "bad_channels_percent": Column(
        "Bad channels",
        "The share of the MEG channels that were reconstructed from the others.",
        "%",
        1,
        limit=20,
        reason="{:.0f} % of the channels are bad, and were reconstructed.",
    ),
    "n_bad_channels": Column("", "The number of those channels."),
    "duration_s": Column("", "The length of the run.", "s", 1),
    "bad_seconds": Column("", "The time under BAD annotations in the output.", "s", 1),
    "bad_time_percent": Column(
        "Time marked BAD",
        "That time as a share of the run.",
        "%",
        1,
        limit=25,
        reason="{:.0f} % of the run is annotated BAD.",
    ),
    "movement_mm": Column(
        "Movement",
        "The rms distance from its mean place of the head in a fixed helmet, or of a "
        "worn helmet in the room. n/a unless it was followed.",
        "mm",
        1,
    ),
    "sensor_noise": Column(
        "Sensor noise",
        "The median noise density of the magnetometers, or else of the gradiometers "
        "over 1 cm, before filtering.",
        "fT/√Hz",
        1,
        far=2,
    ),
    "rank": Column("Rank", "The rank of the filtered MEG data.", worse=-1),
    "brain_kept_percent": Column(
        "Brain signal kept",
        "The share of added test sources' signal that is kept.",
        "%",
        worse=-1,
        limit=70,
    ),
    "information_percent": Column(
        "Information left",
        "The share of the information for telling nearby sources apart that is left.",
        "%",
        worse=-1,
        limit=50,
    ),
    "remainder": Column(
        "Noise left",
        "The rms of the noise and interference in the output, over that of the brain "
        "signal, from 2 to 80 Hz.",
        digits=2,
        limit=_MOST_REMAINDER,
        far=2,
    ),
}


def reasons_to_review(verdict: Verdict) -> list[str]:
    """Return those of the check's reasons that cast doubt on a run."""
    is_usual = verdict.remainder <= _MOST_REMAINDER
    return [
        x for x in verdict.reasons if not (is_usual and x.startswith(NOISE_REMAINS))
    ]


def _bad_seconds(clean: BaseRaw) -> float:
    kept = open_recording(clean, clean.ch_names[:1]).clean
    return float((clean.n_times - sum(b - a for a, b in kept)) / clean.info["sfreq"])


def _noise_density(raw: BaseRaw, fitted: FittedFilter) -> float:
    """Return it in fT/√Hz, from the steps between samples that are each one's own."""
    is_used = fitted.good & fitted.is_meg & np.isin(fitted.names, raw.ch_names)
    names, scale = np.array(fitted.names)[is_used].tolist(), fitted.scale[is_used]
    recording = open_recording(raw, names, fitted.skipped)
    spans = recording.excerpt(20, len(names) + 200)
    steps = np.hstack([np.diff(recording.good(*x)) for x in spans])
    band = min(raw.info["lowpass"], recording.sfreq / 2)
    densities = np.sqrt(private_variance(steps @ steps.T / steps.shape[1]) / 2 / band)
    is_planar = "mag" not in raw.get_channel_types(names)
    return float(np.median(densities[scale == scale.max()])) * (
        1e13 if is_planar else 1e15
    )


def _movement(fitted: FittedFilter, motion: MotionCapture | None) -> float:
    if motion is not None:
        places = motion.positions[motion.is_tracked]
    elif fitted.trajectory is not None:
        places = fitted.trajectory.rows[:, 3:6]
    else:
        return np.nan
    return float(np.linalg.norm(places.std(axis=0)))


def measure_run(
    data: tuple[BaseRaw, BaseRaw],
    fitted: FittedFilter,
    verdict: Verdict,
    motion: MotionCapture | None,
) -> Row:
    """Return the figures of a run, from the data before and after the filter."""
    duration, bad = data[0].n_times / data[0].info["sfreq"], _bad_seconds(data[1])
    is_bad, removed = (
        ~fitted.good[fitted.is_meg],
        fitted.findings[0].removed if fitted.findings else {},
    )
    return {
        "head_offset_mm": 1e3 * verdict.head_offset,
        "coverage_percent": 100 * verdict.coverage,
        "bad_channels_percent": 100 * float(is_bad.mean()),
        "n_bad_channels": int(is_bad.sum()),
        "duration_s": float(duration),
        "bad_seconds": bad,
        "bad_time_percent": float(100 * bad / duration),
        "movement_mm": 1e3 * _movement(fitted, motion),
        "sensor_noise": _noise_density(data[0], fitted),
        "rank": fitted.rank,
        "brain_kept_percent": 100 * verdict.kept,
        "information_percent": 100 * verdict.detail,
        "remainder": verdict.remainder,
        "removed": "; ".join(f"{k} {1e15 * x:.0f} fT" for k, x in removed.items()),
    }


def values_of(rows: Sequence[Row], name: str) -> np.ndarray:
    """Return a column, with NaN where a run lacks it."""
    return np.array([row.get(name) for row in rows], float)


def _outliers(
    rows: Sequence[Row], name: str, column: Column
) -> Iterator[tuple[int, str]]:
    values, subjects = (
        values_of(rows, name),
        np.array([x["participant_id"] for x in rows]),
    )
    known = values > 0
    medians = np.log(
        [np.median(values[known & (subjects == x)]) for x in set(subjects[known])]
    )
    if column.far is None or len(medians) < _LEAST_SUBJECTS:
        return
    usual = np.median(medians)
    reach = max(_FAR * 1.48 * np.median(np.abs(medians - usual)), np.log(column.far))
    for k in np.flatnonzero(values > np.exp(usual + reach)).tolist():
        yield (
            k,
            (
                f"{column.title} is {values[k] / np.exp(usual):.1f} times the study's "
                "median."
            ),
        )


def with_statuses(rows: Sequence[Row]) -> list[Row]:
    """Return the rows of a study, each with its status and all the reasons for it."""
    reasons: list[list[str]] = [[] for _ in rows]
    for name, column in COLUMNS.items():
        values = values_of(rows, name)
        if column.reason and column.limit is not None:
            for k in np.flatnonzero(column.worse * (values - column.limit) > 0):
                reasons[k].append(column.reason.format(values[k]))
        for index, reason in _outliers(rows, name, column):
            reasons[index].append(reason)
    return [
        row
        | {
            "status": "failed"
            if row["has_failed"]
            else "review"
            if own or row["reasons"]
            else "ok",
            "reasons": [*own, *row["reasons"]],
        }
        for row, own in zip(rows, reasons, strict=True)
    ]
