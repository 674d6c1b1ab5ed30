"""Judging a filter on a recording whose truth is unknown."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from html import escape
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mne.io import BaseRaw

from .._utils.arguments import arg, check_type
from .._utils.log import listed, log
from .._utils.threads import call_context
from .._utils.types import DATA_TYPES, Data, Verbose
from ..fit.diagnostics import LEAST_KEPT
from ..fit.run import filter_for_run, fit_run, prepare_run
from ..operator.fitted import FittedFilter
from ..operator.matching import as_read, match_data
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..options import resolve_options
from ..stream.lazy import readable
from ..viz.axes import UserAxes, finish, get_axes
from .probes import UNSAMPLED, take_sample
from .trial import Measured, Trial

_FIGURES = itemgetter("kept", "detail", "remainder")
_MOST_KEPT, _LEAST_OF_PART, _LEAST_OF_OWN = 1.3, 0.4, 0.6
_LEAST_DETAIL, _LARGEST_REMAINDER = 0.5, 1.0


@dataclass(frozen=True)
class Verdict:
    """What :func:`check_filter` found; print it to see all of it.

    Attributes
    ----------
    reasons : list of str
        Each way in which the filter fails, or could not be checked, with a remedy.
    kept : float
        The share of the test sources' signal that comes back, above 2 Hz.
    remainder : float
        The rms of what the output holds beyond the brain signal, over the rms of that
        signal, from 2 to 80 Hz. NaN if it could not be estimated.
    table : dict of dict
        The share that comes back, by ``"depth"`` under the scalp, by ``"region"`` and
        by ``"frequency"``.
    warnings : list of str
        Those that the filter gave.
    duration : float
        The seconds of data that were checked.
    detail : float
        The share of the unfiltered data's information that is left for telling shallow
        sources 5 mm apart, from 2 to 80 Hz. At 0.5 an analysis needs twice the trials.
        NaN if the data are too short to measure it.
    """

    reasons: list[str]
    kept: float
    remainder: float
    table: dict[str, dict[str, float]]
    warnings: list[str]
    duration: float
    detail: float = float("nan")

    @property
    def ok(self) -> bool:
        """Whether the filter passes."""
        return not self.reasons

    def _headline(self) -> str:
        if not self.table:
            return "The filter could not be checked."
        rest = "The rest of the output could not be estimated."
        if self.remainder >= 0:
            rest = f"What is not brain is {self.remainder:.2f} times the brain signal."
        detail = "The data are too short to measure the information left."
        if self.detail >= 0:
            detail = (
                f"Of the information that tells neighbouring sources apart, "
                f"{100 * self.detail:.0f} % is left."
            )
        return (
            f"The filter {'passes' if self.ok else 'fails'}, on {self.duration:.3g} s "
            f"of data. Of the test sources, {100 * self.kept:.0f} % comes back. "
            f"{detail} {rest}"
        )

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"- {reason}" for reason in self.reasons)]
        for title, shares in self.table.items():
            lines.append(f"Comes back, by {title}:")
            lines += [f"  {name:16}{100 * x:4.0f} %" for name, x in shares.items()]
        return "\n".join(lines)

    def _alert(self) -> str:
        reasons = "".join(f"<li>{escape(reason)}</li>" for reason in self.reasons)
        return (
            f'<div class="alert alert-{"success" if self.ok else "danger"}">'
            f"<strong>{escape(self._headline())}</strong>"
            f"{reasons and f'<ul>{reasons}</ul>'}</div>"
        )

    def _repr_html_(self) -> str:
        tables = "".join(
            '<table class="table table-sm" style="width: auto; margin-right: 3em">'
            f"<tr><th>By {title}</th><th>Comes back</th></tr>"
            + "".join(
                f"<tr><td>{escape(name)}</td><td>{100 * x:.0f} %</td></tr>"
                for name, x in shares.items()
            )
            + "</table>"
            for title, shares in self.table.items()
        )
        return (
            f"{self._alert()}"
            '<div style="display: flex; flex-wrap: wrap; align-items: start">'
            f"{tables}</div>"
        )

    def plot(self, *, axes: UserAxes = None, show: bool = True) -> Figure:
        """Draw how much of the test sources comes back.

        Parameters
        ----------
        axes : list of Axes | None
            Three axes, for depth, region and frequency.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        figure, (row,) = get_axes(axes, (1, len(self.table)), (3, 2.75))
        for ax, (title, shares) in zip(row, self.table.items(), strict=True):
            percent = [100 * x for x in shares.values()]
            colours = [
                "tab:red" if x < 100 * LEAST_KEPT else "tab:blue" for x in percent
            ]
            ax.barh(list(shares), percent, color=colours)
            ax.axvline(100, color="k", lw=0.8)
            ax.axvline(100 * LEAST_KEPT, color="0.5", ls="--", lw=0.8)
            ax.set(title=f"By {title}", xlabel="Comes back (%)")
            ax.invert_yaxis()
        return finish(figure, show)


def _remedy(fitted: FittedFilter, found: Measured) -> str:
    """Return what to do about a loss of signal or of information."""
    time, given = fitted.time, fitted.record.parameters
    left = np.fmin(found.figures["kept"], found.own)
    is_temporal = time.st_only or found.spatial > left + 0.1
    if time.st_duration is not None and is_temporal:
        return (
            f"tSSS removes it: lengthen {arg('st_duration')}, or raise "
            f"{arg('st_correlation')}."
        )
    if fitted.header.is_projected:
        return (
            "MNE allows for a loss of size in source estimates, but not at the "
            f"sensors. For those, use {arg('method', 'auto')}."
        )
    if not fitted.findings:
        return (
            f"Use {arg('method', 'auto')}. For a loss of size, apply the operator to "
            "the forward model."
        )
    if given["shrinkage"] or given.get("projectors"):
        return (
            f"Leave {arg('shrinkage')} and {arg('projectors')} out, unless you look at "
            "single trials."
        )
    return (
        'Check info["dev_head_t"] and the sensor positions. If they are right, this '
        "array cannot tell the interference from a brain."
    )


def _losses(found: Measured) -> Iterator[str]:
    kept, detail, remainder = _FIGURES(found.figures)
    visible = found.visible.items()
    lost = [f"{name} ({100 * x:.0f} %)" for name, x in visible if x < _LEAST_OF_PART]
    # Test sources are weak, and tSSS can single out a strong source of the subject.
    if found.own < _LEAST_OF_OWN and remainder < _LARGEST_REMAINDER:
        lost.append(f"the recording's own ({100 * found.own:.0f} %)")
    if not kept >= LEAST_KEPT:
        yield f"Only {100 * kept:.0f} % of the brain signal is kept."
    elif lost:
        yield f"Little is kept of some brain signals: {', '.join(lost)}."
    if detail < _LEAST_DETAIL:
        yield (
            f"Only {100 * detail:.0f} % of the information is left, so telling "
            f"neighbouring sources apart takes {1 / max(detail, 1e-3):.1f} times "
            "the trials."
        )


def _reasons(fitted: FittedFilter, found: Measured) -> Iterator[str]:
    kept, detail, remainder = _FIGURES(found.figures)
    yield from (f"{loss} {_remedy(fitted, found)}" for loss in _losses(found))
    if kept > _MOST_KEPT:
        yield (
            f"Brain signals come out {kept:.1f} times too large. Check the "
            f"origin and the destination, or lower {arg('int_order')}."
        )
    if remainder > _LARGEST_REMAINDER:
        advice = (
            f"Use {arg('method', 'auto')}, or pass {arg('empty_room', ...)}, or mark "
            "noisy channels bad."
        )
        if fitted.findings:
            advice = (
                "Mark noisy channels and stretches bad, or pass the artefact's pattern "
                f"as {arg('ext_patterns', ...)}. Averaging removes noise; for single "
                f"trials, pass {arg('shrinkage', 1)}."
            )
        yield (
            f"Interference and noise remain, at {remainder:.1f} times the size "
            f"of the brain signal. {advice}"
        )
    if np.isnan(detail):
        yield (
            "The information left cannot be checked on so few samples. Pass a longer "
            "recording, or one with fewer BAD annotations."
        )
    elif np.isnan(remainder):
        yield (
            "What is not brain cannot be checked, since the data lack the sensors' own "
            "noise. Pass the unprocessed recording."
        )


def _as_far_as_known(
    inst: Data, fitted: FittedFilter
) -> tuple[FittedFilter, list[str]]:
    """Return the steps that can be run on some data, and why any others cannot."""
    if not isinstance(inst, BaseRaw):  # these only ever get the spatial step
        return fitted.with_time(st_duration=None, st_only=False).at_rest(), []
    movement, unknown = fitted.movement, []
    if fitted.follows_head and not (movement and movement.n_times == inst.n_times):
        fitted, unknown = fitted.at_rest(), ["movement compensation"]
    if fitted.lacks_tsss:
        fitted, unknown = fitted.with_time(st_duration=None), [*unknown, "tSSS"]
    return fitted, [
        f"Its {step} cannot be checked, since this operator does not hold that of this "
        "run; the figures are without it. Check the operator that the filter returns."
        for step in unknown
    ]


def judge(
    inst: Data, op: MaxwellOperator, trials: dict[bytes, Trial] | None = None
) -> Verdict:
    """Return the verdict on an operator; ``trials`` of the same data are reused."""
    fitted, unknown = _as_far_as_known(inst, fitted_of(op, all_bands=True))
    trials = {} if trials is None else trials
    with call_context("error"):  # the warnings are returned, in the verdict
        inst = as_read(fitted, readable(inst, preload=True))
        if (setting := Trial.setting(fitted)) not in trials:
            trials[setting] = Trial(inst, fitted)
        found = trials[setting].measure(fitted)
        deleted = trials[setting].cortical_losses(fitted)
    reasons = [*deleted, *_reasons(fitted, found), *unknown]
    return Verdict(reasons, **found.figures)


def verdict_on(inst: Data, op: MaxwellOperator) -> Verdict:
    """Return the verdict, or where there can be none, one that says why."""
    try:
        return judge(inst, op)
    except (ValueError, RuntimeError) as error:
        warnings = list(fitted_of(op).record.warnings)
        return Verdict([str(error)], np.nan, np.nan, {}, warnings, 0.0)


def _fitted_to_sample(inst: Data, arguments: Mapping[str, Any]) -> MaxwellOperator:
    options = resolve_options(arguments)
    skipped = [*options.time.skipped, UNSAMPLED]
    on_sample = replace(options, time=replace(options.time, skip_by_annotation=skipped))
    with call_context("error"):  # the operator's record has the warnings
        run = prepare_run(inst, options.movement.head_pos, options)
        run = replace(run, inst=take_sample(run.inst, options.time).data())
        return MaxwellOperator(filter_for_run(fit_run(run, on_sample), run))


def check_filter(
    raw: Data,
    *,
    operator: MaxwellOperator | None = None,
    verbose: Verbose = None,
    **arguments: Any,
) -> Verdict:
    """Measure what a filter does to your own recording.

    Test dipoles of known field and time course are added all over the brain, and the
    whole filter is run, with tSSS and movement compensation. It fails if under
    70 % of their signal comes back, if under 40 % does for a region or a band, if the
    recording's own brain signal falls under 60 %, or if the output holds more of
    anything else than of that. It also fails if it leaves under half of the information
    that the unfiltered data hold for telling neighbouring sources apart, or if
    ``"auto"`` has removed a component that a dipole in the brain explains as well as
    any source outside it.

    Parameters
    ----------
    raw : Raw | Epochs | Evoked
        Unfiltered data, which are not modified. About a minute is used, in stretches
        from all over the recording.
    operator : MaxwellOperator | None
        A filter that is fitted already, also one read from a file.
    verbose : bool | str | int | None
        MNE's log level for this call.
    **arguments
        Or a filter to fit to that minute, as for :func:`maxwell_filter_extended`.

    Returns
    -------
    verdict : Verdict
        The filter's own warnings are in it, and are not raised. If a part of the
        check cannot be made, it says so and does not pass.

    Notes
    -----
    ``kept`` and ``detail`` rest on no other filter. For ``remainder``, the brain signal
    is estimated by ``method="auto"`` with ``shrinkage=1``. An artefact that this takes
    for brain activity is noticed only if it dominates the output. A test source follows
    no event, so the loss of a response to time-locked interference does not show.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> array = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(array, 20).raw
    >>> ms.check_filter(raw, method="sss", verbose=False).ok
    False
    """
    check_type(raw, DATA_TYPES, "Raw, Epochs or Evoked")
    for name in ("preload", "return_operator"):  # so that a call can be copied whole
        arguments.pop(name, None)
    if operator is not None and arguments:
        raise ValueError(
            f"An operator is fitted already, so {listed(list(arguments))} cannot "
            "change it. Pass either the operator or the arguments."
        )
    with call_context(verbose):
        if operator is None:
            operator = _fitted_to_sample(raw, arguments)
        else:
            with call_context("error"):  # the verdict has the warnings
                match_data(fitted_of(operator), readable(raw, True), "internal")
        verdict = judge(raw, operator)
        log(f"The filter {'passes' if verdict.ok else 'fails'} its check")
    return verdict
