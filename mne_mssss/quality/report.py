"""Sections of an MNE report that show what a filter did."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import mne
from matplotlib.figure import Figure
from mne.io import BaseRaw

from .. import viz
from .._utils.html import html_list, html_table
from .._utils.mne_private import source_files
from .._utils.threads import call_context
from .._utils.types import Data
from ..data.lazy import readable
from ..operator.findings import Component
from ..operator.matching import as_read
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..operator.sharing import shareable, without_folders
from ..steps.subtraction import UNCLEANED
from ..viz.filters import plot_coil_fits, plot_head_path
from .check import Comparison, Verdict, as_checked, verdict_on
from .methods import methods_paragraph

_TAGS = ("maxwell",)
_CAPTIONS = {
    "Test sources": "The share that the filter keeps of simulated dipoles, which were "
    "added to your data. Good: bars near 100 %, and none short of the dashed line. "
    "Deep sources may lose more.",
    "Traces": "All channels, in the examined window where the output is largest. The "
    "two scales differ. Good: a few pT at most after filtering, and no waveform that "
    "all channels share.",
    "Spectra and shielding": "Good: mains lines and low frequencies fall, while "
    "rhythms such as alpha remain. The shielding factor is the input over the "
    "output; under 1, the filter adds noise.",
    "Noise per channel": "Good: no channel stands out afterwards. A named channel has "
    "twice the median noise; consider marking it bad.",
    "Removed, by kind": "Each component is labelled by its field and its waveform. "
    "Good: only sources that you expect of this room and this subject.",
    "Removed, as fields": "The strongest components. Good: broad patterns, or ones at "
    "the helmet's edge. A compact pair of poles over the head may be brain signal.",
    "Components": "Those in doubt, and then the strongest apart from the room's, with "
    "the index and the name that op.edit takes. Good: what is removed has the waveform "
    "and the spectrum of an artefact. A compact pair of poles with a rhythm may be "
    "brain signal.",
    "Head movement": "Along and about the device's axes. Good: within 10 mm and 10°. "
    "Compensating for more adds noise.",
    "Coils": "Each head-position coil, drawn faintly while it is not used. Good: a "
    "goodness of fit over 0.98, and a steady distance of a few mm from where it was "
    "digitised. A step in that distance means that the coil has slipped.",
    "Sensors and head": "Red outlines, if the method has any, are the regions whose "
    "sources count as internal. Good: the brain lies within the sensors, most of it "
    "lies within the red outlines, and no sensor does.",
    "Gain by source depth": "What the spatial filter does to a dipole's field. The "
    "gain is its size afterwards, and the change its relative error. Good: a gain near "
    "1 and a change near 0 at every depth.",
    "Calibration": "Each sensor's fitted place, gain and error. Good: residuals under "
    "0.02, and no crosses, which are channels that failed.",
    "Head coils": "Good: each coil that was found lies in the circle of a digitised "
    "point, and the helmet slips by under 2 mm.",
    "Motion capture": "The helmet's path through the room. Good: no long gaps.",
    "Singular values": "How strongly the sensors see each internal field pattern, "
    "relative to the strongest. Good: all that are kept lie above 0.001, since "
    "estimating weaker ones amplifies noise.",
}


def methods_html(text: str, references: Sequence[str]) -> str:
    """Return a methods paragraph, and the works that it cites."""
    return f"<p>{escape(text)}</p>{html_list(references)}"


def verdict_html(verdict: Verdict, warnings: Sequence[str]) -> str:
    """Return a verdict, and the warnings of a run."""
    page = verdict._alert()
    if not warnings:
        return f"{page}<p>The filter gave no warning.</p>"
    return (
        f'{page}<div class="alert alert-warning"><strong>Warnings</strong>'
        f"{html_list(warnings)}</div>"
    )


def _summary(before: Data, op: MaxwellOperator) -> str:
    files = [name.name for name in getattr(before, "filenames", ()) if name is not None]
    facts = {"file": ", ".join(files), "reconstructed": ", ".join(op.bads)}
    facts["fit"] = op.fit_id
    facts["passed through"] = ", ".join(fitted_of(op).header.unusable)
    suspects = (x for band in fitted_of(op).findings for x in band.suspect_channels)
    facts["suspect channels"] = ", ".join(dict.fromkeys(suspects))
    facts = {name: value for name, value in facts.items() if value}
    return op._repr_html_() + (html_table(facts.items(), "Recording") if facts else "")


def _by_band(op: MaxwellOperator) -> list[tuple[float, Sequence[Component]]]:
    """Return the lowest frequency and the components of each band that has any."""
    pairs = zip([0.0, *op.band_edges], fitted_of(op).findings, strict=False)
    return [(lowest, band.components) for lowest, band in pairs if band.components]


def _component_tables(op: MaxwellOperator) -> Iterator[str]:
    for lowest, components in _by_band(op):
        rows = {
            f"{index}: {x.kind}": f"{'removed' if x.is_removed else 'kept'}, "
            f"{1e15 * x.strength:.0f} fT rms, brain with a probability of "
            f"{x.brain_probability:.0%}"
            for index, x in enumerate(components)
        }
        own = f"op.at_frequency({lowest:g})" if op.band_edges else "op"
        yield html_table(
            rows.items(), f"Index and name, for {own}.edit(restore=...) or (remove=...)"
        )


def _episode_table(op: MaxwellOperator) -> str:
    rows = {
        f"{start:.1f} to {stop:.1f} s": "left out of the fit"
        if math.isnan(size)
        else f"{1e12 * size:.2f} pT rms subtracted"
        for start, stop, size in op.episodes
    }
    return html_table(
        rows.items(),
        "Artefacts that came and went, in the recording that the filter was fitted to. "
        "Good: few, and at times when something moved near the subject. The data are "
        f"noisier there, and what could not be cleaned is annotated {UNCLEANED}.",
    )


def _in_use(op: MaxwellOperator, has_tsss: bool) -> dict[str, Any]:
    """Return the parameters that had a bearing on the result."""
    given, fitted = op.parameters, fitted_of(op)
    idle = {name for name in given if name.startswith("st_") and not has_tsss}
    if given["head_pos"] is None:
        idle |= {"mc_interp", "st_fixed"}
    if fitted.findings:
        idle |= {"regularize"} - set(fitted.record.user_specified or ())
    idle |= {"st_only"}
    shown = {name: x for name, x in given.items() if name not in idle}
    return {name: x for name, x in shown.items() if x is not None and x != []}


def _figures(
    before: Data, after: Data, op: MaxwellOperator
) -> Iterator[tuple[str, str, Callable[..., Figure]]]:
    """Yield each figure's part of the report, its title, and what draws it."""
    yield "", "Sensors and head", partial(viz.plot_geometry, op)
    yield "signals", "Traces", partial(viz.plot_traces, before, after)
    yield "signals", "Spectra and shielding", partial(viz.plot_spectra, before, after)
    yield "signals", "Noise per channel", partial(viz.plot_channel_noise, before, after)
    if fitted_of(op).findings:
        yield "removed", "Removed, by kind", partial(viz.plot_findings, op)
    if _by_band(op) and not op.band_edges:
        yield "removed", "Components", partial(viz.plot_components, op, before)
    else:
        yield "removed", "Removed, as fields", partial(viz.plot_removed, before, after)
    if (path := fitted_of(op).trajectory) is not None:
        sfreq = before.info["sfreq"]
        yield "movement", "Head movement", partial(plot_head_path, path, sfreq)
        if path.coils is not None:
            yield "movement", "Coils", partial(plot_coil_fits, path.coils)
    by_depth = partial(viz.plot_gain_by_depth, op, before.info)
    yield "model", "Gain by source depth", by_depth
    yield "model", "Singular values", partial(viz.plot_singular_values, op)


def fill_report(
    report: mne.Report,
    data: tuple[Data, Data],
    op: MaxwellOperator,
    verdict: Verdict,
    warnings: Sequence[str],
    comparison: Comparison | None = None,
    section: str = "Maxwell filter",
    session: Mapping[str, Callable[..., Figure]] = {},
) -> None:
    """Do as :func:`add_to_report`, with a verdict at hand and any further warnings.

    ``session`` draws the figures of a wearable session, by their titles.
    """
    op = MaxwellOperator(shareable(fitted_of(op, all_bands=True)))
    before, after = as_read(fitted_of(op), readable(data[0], preload=True))[0], data[1]
    record = after.info["proc_history"][0]["max_info"]

    def place(part: str = "") -> dict[str, Any]:
        # MNE writes titles into the page as they are, and lists only sections.
        name = escape(f"{section}: {part}" if part else section)
        return {"section": name, "tags": _TAGS, "replace": True}

    def draw(part: str, title: str, plot: Callable[..., Figure]) -> None:
        with call_context():
            figure = plot(show=False)
        # MNE shears a figure whose width falls just short of a whole pixel count.
        figure.set_dpi(100)
        figure.set_size_inches((4 * figure.get_size_inches()).round() / 4)
        report.add_figure(figure, title, caption=_CAPTIONS[title], **place(part))
        plt.close(figure)

    warnings = list(dict.fromkeys([*fitted_of(op).record.warnings, *warnings]))
    files = source_files(before) if isinstance(before, BaseRaw) else []
    verdict = replace(
        verdict, reasons=[without_folders(x, files) for x in verdict.reasons]
    )
    report.add_html(verdict_html(verdict, warnings), "Verdict", **place())
    if verdict.table:
        draw("", "Test sources", verdict.plot)
    if comparison is not None:
        report.add_html(comparison._repr_html_(), "Comparison of methods", **place())
    for figure in _figures(before, after, op):
        draw(*figure)
    for title, plot in session.items():
        draw("session", title, plot)
    if tables := "".join(_component_tables(op)):
        report.add_html(tables, "All components", **place("removed"))
    if len(op.episodes):
        report.add_html(_episode_table(op), "Brief artefacts", **place("removed"))
    report.add_html(_summary(before, op), "Summary", **place("model"))
    text, references = methods_paragraph(op, record)
    report.add_html(methods_html(text, references), "Methods", **place("methods"))
    parameters = html_table(_in_use(op, bool(record["max_st"])).items(), "Arguments")
    report.add_html(parameters, "Parameters", **place("methods"))


def add_to_report(
    report: mne.Report,
    before: Data,
    after: Data,
    op: MaxwellOperator,
    *,
    comparison: Comparison | None = None,
    verdict: Verdict | None = None,
    section: str = "Maxwell filter",
) -> mne.Report:
    """Add a filter's verdict and warnings, its figures, and a methods paragraph.

    Parameters
    ----------
    report : Report
        It is changed in place. Sections of the same names are replaced.
    before, after : Raw | Epochs | Evoked
        The data as recorded and as filtered.
    op : MaxwellOperator
        The filter.
    comparison : Comparison | None
        A table from :func:`compare_methods` to include.
    verdict : Verdict | None
        From :func:`check_filter`. None runs that on the operator.
    section : str
        The first section's name, with which those of the others begin.

    Returns
    -------
    report : Report
        The same report.

    Examples
    --------
    >>> import mne
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> clean, op = ms.maxwell_filter_extended(raw, return_operator=True, verbose=False)
    >>> report = ms.add_to_report(mne.Report(verbose=False), raw, clean, op)
    >>> "The filter fails" in report.html[0]
    True
    """
    fitted_of(op)
    records = [x.get("max_info", {}) for x in after.info["proc_history"]]
    if not (records and records[0].get("sss_info")):
        raise ValueError(
            "after has not been Maxwell filtered. Pass the filter's output."
        )
    found = verdict or verdict_on(*as_checked(op, before))
    fill_report(report, (before, after), op, found, (), comparison, section)
    return report
