"""What filters do to the user's own recording, and to the fields of a brain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from .._utils.arguments import arg
from .._utils.threads import call_context
from .._utils.types import Data, FloatArray, Verbose
from ..filtering import fit_maxwell_operator
from ..forward.patterns import gain_by_depth
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..options import resolve_options, uses_empty_room
from ..registry import PRESETS
from ..stream.lazy import readable
from ..stream.recording import open_recording
from ..stream.statistics import measure, private_variance
from .check import Verdict, judge
from .probes import filtered_dipoles
from .trial import Trial

_COLUMNS = {
    "rank": ("rank", "d"),
    "noise": ("sensor noise passed", ".2f"),
    "shielding": ("shielding", ".1f"),
    "distortion": ("brain distortion", ".2f"),
    "kept": ("brain kept", ".2f"),
    "detail": ("detail left", ".2f"),
    "remainder": ("not brain", ".2f"),
}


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
        head, *body = ([escape(cell) for cell in row] for row in self._cells())
        lines = ["".join(f"<th>{cell}</th>" for cell in head)]
        lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
        lines += [
            f'<td>{escape(name)}</td><td colspan="{len(head) - 1}">{escape(why)}</td>'
            for name, why in self.failures.items()
        ]
        return f'<table class="table">{"".join(f"<tr>{x}</tr>" for x in lines)}</table>'


def _measure(
    op: MaxwellOperator, inst: Data, covs: dict[tuple[str, ...], FloatArray]
) -> dict[str, float]:
    fitted = fitted_of(op)
    names = tuple(name for name in op.ch_names if name not in op.bads)
    if names not in covs:
        covs[names] = measure(open_recording(inst, names))[0].sample.cov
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
                verdict = verdicts[label] = judge(inst, op, trials)
                figures = {x: vars(verdict)[x] for x in ("kept", "detail", "remainder")}
                rows[label] = _measure(op, inst, covs) | figures
            except (ValueError, RuntimeError) as error:
                failures[label] = str(error)
    if failures and not rows:
        raise ValueError(next(iter(failures.values())))
    return Comparison(rows, failures, verdicts)
