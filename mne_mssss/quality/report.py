"""A section of an MNE report that shows what a filter did."""

from html import escape
from typing import Any

import matplotlib.pyplot as plt
import mne

from .. import viz
from .._utils.threads import running
from ..operator.maxwell_operator import MaxwellOperator, contents_of, html_table
from .comparison import Comparison
from .methods_text import methods_paragraph

_TAGS = ("maxwell",)


def _summary(before: Any, op: MaxwellOperator) -> str:
    files = [name.name for name in getattr(before, "filenames", ()) if name is not None]
    facts = {"file": ", ".join(files), "reconstructed": ", ".join(op.bads)}
    facts["passed through"] = ", ".join(contents_of(op).header.unusable)
    for start, found in zip(
        [0.0, *op.band_edges], contents_of(op).findings, strict=False
    ):
        band = f" from {start:g} Hz" if op.band_edges else ""
        facts[f"interference components{band}"] = str(len(found.kinds))
        facts[f"suspect channels{band}"] = ", ".join(found.suspect_channels)
    facts = {name: value for name, value in facts.items() if value}
    return op._repr_html_() + (html_table(facts, "Recording") if facts else "")


def add_to_report(
    report: mne.Report,
    before: Any,
    after: Any,
    op: MaxwellOperator,
    *,
    comparison: Comparison | None = None,
    section: str = "Maxwell filter",
) -> mne.Report:
    """Add a section with the filter's figures, its parameters and a methods paragraph.

    Parameters
    ----------
    report : Report
        It is changed in place. A section of the same name is replaced.
    before, after : Raw | Epochs | Evoked
        The data as recorded and as filtered.
    op : MaxwellOperator
        The filter.
    comparison : Comparison | None
        A table from :func:`compare_methods` to include.
    section : str
        The section's name.

    Returns
    -------
    report : Report
        The same report.
    """
    contents_of(op)
    records = [x.get("max_info", {}) for x in after.info["proc_history"]]
    if not (records and records[0].get("sss_info")):
        raise ValueError(
            "after has not been Maxwell filtered. Pass the filter's output."
        )
    # MNE writes titles into the page as they are.
    place: dict[str, Any] = {"section": escape(section), "tags": _TAGS, "replace": True}
    report.add_html(_summary(before, op), "Summary", **place)
    for title, plot, arguments in (
        ("Sensors and head", viz.plot_geometry, (op,)),
        ("Spectra and shielding", viz.plot_spectra, (before, after)),
        ("Singular values", viz.plot_singular_values, (op,)),
        ("What was removed", viz.plot_removed, (before, after)),
        ("Noise per channel", viz.plot_channel_noise, (before, after)),
        ("Gain by source depth", viz.plot_gain_by_depth, (op, before.info)),
    ):
        with running():
            figure = plot(*arguments, show=False)
        # MNE shears a figure whose width falls just short of a whole pixel count.
        figure.set_dpi(100)
        figure.set_size_inches((4 * figure.get_size_inches()).round() / 4)
        report.add_figure(figure, title, **place)
        plt.close(figure)
    if comparison is not None:
        report.add_html(comparison._repr_html_(), "Comparison of methods", **place)
    given = {name: x for name, x in op.parameters.items() if x is not None and x != []}
    report.add_html(html_table(given, "Arguments"), "Parameters", **place)
    text, references = methods_paragraph(op, records[0])
    cited = "".join(f"<li>{escape(entry)}</li>" for entry in references)
    report.add_html(f"<p>{escape(text)}</p><ul>{cited}</ul>", "Methods", **place)
    return report
