"""Judging filters on a recording whose truth is unknown, singly or side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mne.io import BaseRaw

from .._utils.arguments import arg, check_type
from .._utils.channels import names_where
from .._utils.figures import UserAxes, finish, get_axes
from .._utils.html import html_table
from .._utils.log import listed, log
from .._utils.threads import call_context
from .._utils.types import DATA_TYPES, Data, FloatArray, Verbose
from ..data.lazy import readable
from ..data.recording import open_recording
from ..data.statistics import measure, private_variance
from ..filtering import fit_maxwell_operator
from ..fit.diagnostics import LEAST_KEPT
from ..fit.measurements import wrong_unit
from ..fit.options import resolve_options, uses_empty_room
from ..fit.run import filter_for_run, fit_run, prepare_run
from ..fit.stored_geometry import filtered_dipoles
from ..forward.patterns import gain_by_depth
from ..operator.applying import as_matched, for_data
from ..operator.fitted import FittedFilter
from ..operator.matching import as_read
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..registry import PRESETS
from ..steps.recorded import prepared
from ..steps.searching import TemporalProjection
from .probes import UNSAMPLED, take_sample
from .recording import judge_placement
from .trial import Measured, Trial

_FIGURES = itemgetter("kept", "detail", "remainder")
_MOST_KEPT, _LEAST_OF_PART, _LEAST_OF_OWN = 1.3, 0.4, 0.6
_LEAST_DETAIL, _LARGEST_REMAINDER = 0.5, 1.0
NOISE_REMAINS = "Interference and noise remain"
_COLUMNS = {
    "rank": ("rank", "d"),
    "noise": ("sensor noise passed", ".2f"),
    "shielding": ("shielding", ".1f"),
    "distortion": ("brain distortion", ".2f"),
    "kept": ("brain kept", ".2f"),
    "detail": ("information left", ".2f"),
    "remainder": ("noise left", ".2f"),
}


@dataclass(frozen=True)
class Verdict:
    """What :func:`check_filter` found; print it to see all of it.

    Attributes
    ----------
    reasons : list of str
        Each way in which the filter fails, or could not be checked, with a remedy.
    kept : float
        The share of the test sources' signal that is kept, above 2 Hz.
    remainder : float
        The rms of what the output holds beyond the brain signal, over the rms of that
        signal, from 2 to 80 Hz. NaN if it could not be estimated.
    table : dict of dict
        The share that is kept, by ``"depth"`` under the scalp, by ``"region"`` and
        by ``"frequency"``.
    warnings : list of str
        Those that the filter gave.
    duration : float
        The seconds of data that were checked.
    detail : float
        The share of the unfiltered data's information that is left for telling shallow
        sources 5 mm apart, from 2 to 80 Hz. At 0.5 an analysis needs twice the trials.
        NaN if the data are too short to measure it.
    head_offset : float
        How far the brain's ongoing activity puts the head from where the header has it,
        in metres. Up to about 0.012 is the error of that estimate. NaN without a
        digitised head, or with under 10 s of a brain's activity.
    head_centre : tuple of float
        The centre of that head in the device frame, to compare between runs.
    coverage : float
        The share of the cortex above the ears that has a good sensor near.
    """

    reasons: list[str]
    kept: float
    remainder: float
    table: dict[str, dict[str, float]]
    warnings: list[str]
    duration: float
    detail: float = float("nan")
    head_offset: float = float("nan")
    head_centre: tuple[float, ...] = (float("nan"),) * 3
    coverage: float = float("nan")

    @property
    def ok(self) -> bool:
        """Whether the filter passes."""
        return not self.reasons

    def _headline(self) -> str:
        if not self.table:
            return "The filter could not be checked."
        rest = "The noise and interference that remain could not be estimated."
        if self.remainder >= 0:
            rest = (
                f"Noise and interference that remain are {self.remainder:.2f} of the "
                f"brain signal's size; the check fails over {_LARGEST_REMAINDER:g}."
            )
        detail = "The data are too short to measure the information left."
        if self.detail >= 0:
            detail = (
                f"It leaves {100 * self.detail:.0f} % of the information for telling "
                "nearby sources apart; the check fails under "
                f"{100 * _LEAST_DETAIL:.0f} %."
            )
        place = " The head's position could not be checked against the data."
        if self.head_offset >= 0:
            place = (
                f" The data put the head {1e3 * self.head_offset:.0f} mm from the "
                "header's; the check fails from about 15 mm on."
            )
        return (
            f"The filter {'passes' if self.ok else 'fails'}, on {self.duration:.3g} s "
            f"of data. It keeps {100 * self.kept:.0f} % of the signal of added test "
            f"sources; the check fails under {LEAST_KEPT * 100:.0f} %. {detail} {rest}"
            f"{place}"
        )

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"- {reason}" for reason in self.reasons)]
        for title, shares in self.table.items():
            lines.append(f"Test signal kept, by {title}:")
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
            html_table(
                ((name, f"{100 * x:.0f} %") for name, x in shares.items()),
                f"Test signal kept, by {title}",
                "width: auto; margin-right: 3em",
            )
            for title, shares in self.table.items()
        )
        return (
            f"{self._alert()}"
            '<div style="display: flex; flex-wrap: wrap; align-items: start">'
            f"{tables}</div>"
        )

    def plot(self, *, axes: UserAxes = None, show: bool = True) -> Figure:
        """Draw how much of the test sources' signal is kept.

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
            colours = ["C3" if x < 100 * LEAST_KEPT else "C0" for x in percent]
            ax.barh(list(shares), percent, color=colours)
            ax.axvline(100, color="k", lw=0.8)
            ax.axvline(100 * LEAST_KEPT, color="0.5", ls="--", lw=0.8)
            ax.set(title=f"By {title}", xlabel="Test signal kept (%)")
            ax.invert_yaxis()
        return finish(figure, show)


def _remedy(fitted: FittedFilter, found: Measured) -> str:
    """Return what to do about a loss of signal or of information."""
    left, given = np.fmin(found.figures["kept"], found.own), fitted.record.parameters
    is_temporal = fitted.is_temporal_only or found.spatial > left + 0.1
    if fitted.st_duration is not None and is_temporal:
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
    if given["shrinkage"]:
        return f"Leave {arg('shrinkage')} out, unless you look at single trials."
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
        given = fitted.record.parameters
        room = f"or pass {arg('empty_room', ...)}, " * (given["empty_room"] is None)
        advice = f"Use {arg('method', 'auto')}, {room}or mark noisy channels bad."
        if fitted.findings:
            single = f"; for single trials, pass {arg('shrinkage', 1)}"
            advice = (
                "Mark noisy channels and stretches bad, or pass the artefact's pattern "
                f"as {arg('ext_patterns', ...)}. Averaging removes noise"
                f"{single * (not given['shrinkage'])}."
            )
        yield (
            f"{NOISE_REMAINS}, at {remainder:.1f} times the size "
            f"of the brain signal. {advice}"
        )
    if np.isnan(detail):
        yield (
            "The information left cannot be checked on so few samples. Pass a longer "
            "recording, or one with fewer BAD annotations."
        )
    elif np.isnan(remainder):
        yield (
            "The noise that remains cannot be checked, since the data lack the "
            "sensors' own noise. Pass the unprocessed recording."
        )


def as_checked(op: MaxwellOperator, inst: Data) -> tuple[Data, FittedFilter, list[str]]:
    """Return data as prepared, the filter for them, and why it lacks any steps."""
    fitted, inst = fitted_of(op, all_bands=True), readable(inst, preload=True)
    lacking = [x for x in fitted.steps if x.argument]
    if isinstance(inst, BaseRaw):
        with call_context("error"):
            fitted, lacking = for_data(fitted, inst)
    else:  # dropping epochs would leave no two results to compare
        lacking += filter(None, [fitted.step(TemporalProjection)])
        fitted = replace(fitted, steps=[])
    if fitted.split is None and fitted.model is None:
        lacking += filter(None, [tsss := fitted.step(TemporalProjection)])
        fitted = replace(fitted, steps=[x for x in fitted.steps if x is not tsss])
    return (
        prepared(inst, fitted.steps, preload=False),
        fitted,
        [
            f'Its step "{step.name}" cannot be checked on these data; the figures are '
            "without it. Check the Raw with the operator that its own filter returns."
            for step in lacking
        ],
    )


def judge(
    inst: Data,
    fitted: FittedFilter,
    unknown: Sequence[str] = (),
    trials: dict[bytes, Trial] | None = None,
) -> Verdict:
    """Return the verdict on prepared data; ``trials`` of the same data are reused."""
    trials, tsss = {} if trials is None else trials, fitted.step(TemporalProjection)
    if tsss is not None:
        tried = replace(tsss, is_on_trial=True)
        fitted = replace(
            fitted, steps=[tried if x is tsss else x for x in fitted.steps]
        )
    with call_context("error"):  # the warnings are returned, in the verdict
        inst = as_read(fitted, inst)[0]
        good = names_where(fitted.names, fitted.good & fitted.is_meg)
        weights = fitted.scale[fitted.good & fitted.is_meg] / fitted.scale.max()
        if why := wrong_unit(inst, good, weights, fitted.skipped, "the recording"):
            raise ValueError(f"Test dipoles cannot be added to these data. {why}")
        if (setting := Trial.setting(fitted)) not in trials:
            trials[setting] = Trial(inst, fitted)
        found = trials[setting].measure(fitted)
        deleted = trials[setting].cortical_losses(fitted)
        placed = judge_placement(inst, fitted)
    return Verdict(
        [*placed.reasons, *deleted, *_reasons(fitted, found), *unknown],
        **found.figures,
        head_offset=np.nan if placed.offset is None else placed.offset.distance,
        head_centre=tuple(placed.centre.tolist()),
        coverage=placed.coverage,
    )


def verdict_on(
    inst: Data, fitted: FittedFilter, unknown: Sequence[str] = ()
) -> Verdict:
    """Do as :func:`judge`; where there can be no verdict, return one that says why."""
    try:
        return judge(inst, fitted, unknown)
    except (ValueError, RuntimeError) as error:
        warnings = list(fitted.record.warnings)
        return Verdict([str(error)], np.nan, np.nan, {}, warnings, 0.0)


def _fitted_to_sample(inst: Data, arguments: Mapping[str, Any]) -> MaxwellOperator:
    options = resolve_options(arguments)
    skipped = [*options.time.skipped, UNSAMPLED]
    on_sample = replace(options, time=replace(options.time, skip_by_annotation=skipped))
    with call_context("error"):  # the operator's record has the warnings
        run = prepare_run(inst, options.movement.head_pos, options)
        sample = take_sample(run.inst, options.time.skipped, options.time.st_duration)
        run = replace(run, inst=sample.data())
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
    70 % of their signal is kept, if under 40 % is for a region or a band, if the
    recording's own brain signal falls under 60 %, or if the output holds more of
    anything else than of that. It also fails if it leaves under half of the information
    that the unfiltered data hold for telling neighbouring sources apart, or if
    ``"auto"`` has removed a component that a dipole in the brain explains as well as
    any source outside it. And it fails if the digitised scalp or the brain's ongoing
    activity show that ``info["dev_head_t"]`` is grossly wrong.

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
    for name in ("preload", "return_operator"):  # so that any call can be copied
        arguments.pop(name, None)
    if operator is not None and arguments:
        raise ValueError(
            f"An operator is fitted already, so {listed(list(arguments))} cannot "
            "change it. Pass either the operator or the arguments."
        )
    with call_context(verbose):
        inst, fitted, unknown = as_checked(
            operator or _fitted_to_sample(raw, arguments), raw
        )
        if operator is not None:
            with call_context("error"):  # the verdict has the warnings
                as_matched(fitted, inst)
        verdict = judge(inst, fitted, unknown)
        log(f"The filter {'passes' if verdict.ok else 'fails'} its check")
    return verdict


@dataclass(frozen=True)
class Comparison:
    """The table that :func:`compare_methods` returns; print it to see it.

    Attributes
    ----------
    rows : dict of dict
        For each method: its ``rank``; ``noise``, the rms of the sensors' own noise
        after over before; ``shielding``, the rms of the magnetometers before over
        after; ``distortion``, the median relative change to a dipole's field; and the
        ``kept``, ``detail`` and ``remainder`` of its verdict.
    failures : dict of str
        Why each of the other methods could not be used.
    verdicts : dict of Verdict
        What :func:`check_filter` says of each method.
    """

    rows: dict[str, dict[str, float]]
    failures: dict[str, str] = field(default_factory=dict)
    verdicts: dict[str, Verdict] = field(default_factory=dict)

    def _cells(self) -> list[list[str]]:
        cells = [["method", *(title for title, _ in _COLUMNS.values()), "check"]]
        for name, row in self.rows.items():
            figures = (format(row.get(k, np.nan), x) for k, (_, x) in _COLUMNS.items())
            verdict = self.verdicts.get(name)
            word = "-" if verdict is None else "passes" if verdict.ok else "fails"
            cells.append([name, *figures, word])
        return cells

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        lines += [f"{name}: {why}" for name, why in self.failures.items()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        failures = html_table(self.failures.items()) if self.failures else ""
        return html_table(self._cells()) + failures


def _measure(
    op: MaxwellOperator, inst: Data, covs: dict[tuple[str, ...], FloatArray]
) -> dict[str, float]:
    fitted = fitted_of(op)
    names = tuple(name for name in op.ch_names if name not in op.bads)
    if names not in covs:
        covs[names] = measure(open_recording(inst, names))[0].cov
    scale = fitted.scale[fitted.good]
    cov = covs[names] * np.outer(scale, scale)
    matrix = op.matrix[np.ix_(fitted.good, fitted.good)] * scale[:, np.newaxis] / scale
    noise, mags = private_variance(cov), scale == scale.max()
    after = np.sum(matrix @ cov * matrix, axis=1)
    ideal, filtered, _ = filtered_dipoles(op, inst.info)
    return {
        "rank": op.rank,
        "noise": float(np.sqrt(np.sum(matrix**2 @ noise) / noise.sum())),
        "shielding": float(np.sqrt(np.diag(cov)[mags].sum() / after[mags].sum())),
        "distortion": float(
            gain_by_depth(ideal, filtered, np.zeros(ideal.shape[1] // 3))[2][0]
        ),
    }


def compare_methods(
    inst: Data,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    verbose: Verbose = None,
    **kwargs: Any,
) -> Comparison:
    """Run :func:`check_filter` on several filters, and tabulate what they do.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        Unfiltered data.
    methods : list of str | dict | None
        Presets, or a label with the arguments of each filter. None is every preset
        that the other arguments allow.
    verbose : bool | str | int | None
        MNE's log level for this call.
    **kwargs
        Arguments of :func:`fit_maxwell_operator` for all of them. Here
        ``empty_room`` goes only to ``"esss"``, ``"foster"`` and ``"auto"``.

    Returns
    -------
    comparison : Comparison
        Rank, noise, shielding and distortion are those of the spatial step. Shielding
        counts brain signal that is lost as well.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> list(ms.compare_methods(raw, ["sss", "amm"], verbose=False).rows)
    ['sss', 'amm']
    """
    has_room = kwargs.get("empty_room") is not None
    if methods is None:
        methods = [name for name, x in PRESETS.items() if has_room or not x.needs_room]
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else methods
        methods = {name: {"method": name} for name in names}
    choices = {str(label): kwargs | dict(own) for label, own in methods.items()}
    for arguments, own in zip(choices.values(), methods.values(), strict=True):
        if "empty_room" not in own and not uses_empty_room(arguments):
            arguments["empty_room"] = None
        if getattr(resolve_options(arguments).solver, "band_edges", None) is not None:
            raise ValueError(
                f"Filters are compared as one matrix each. Leave {arg('band_edges')} "
                "out."
            )
    rows, failures, covs = {}, {}, dict[tuple[str, ...], FloatArray]()
    verdicts, trials = {}, dict[bytes, Trial]()
    with call_context(verbose):
        inst = readable(inst, preload=True)
        for label, arguments in choices.items():
            try:
                op = fit_maxwell_operator(inst, **arguments)
                own, fitted, unknown = as_checked(op, inst)
                verdict = verdicts[label] = judge(
                    own, fitted, unknown, trials if own is inst else None
                )
                figures = {x: vars(verdict)[x] for x in ("kept", "detail", "remainder")}
                rows[label] = _measure(op, inst, covs) | figures
            except (ValueError, RuntimeError) as error:
                failures[label] = str(error)
    if failures and not rows:
        raise ValueError(next(iter(failures.values())))
    return Comparison(rows, failures, verdicts)
