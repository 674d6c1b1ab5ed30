"""The table, the report and the methods paragraph of a whole study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._utils.html import html_list
from ..io.derivatives import as_json, as_tsv
from ..io.writing import as_text, staged
from .figures import COLUMNS, Column, Row, values_of, with_statuses
from .outputs import run_label
from .visit import OURS

_TEXTS = {
    "participant_id": "The subject.",
    "filename": "The run that was to be filtered, relative to the data set.",
    "status": "Whether to look at the run.",
    "reasons": "Why it is to be reviewed, or has failed.",
    "removed": "The rms of each kind of interference that was removed.",
    "warnings": "Those of the filter. They do not change the status.",
    "fit_id": "The same for runs that share one filter.",
    "report": "The run's own report, relative to this table.",
}
_LEVELS = {
    "ok": "Filtered, and within every limit.",
    "review": "Filtered, but beyond a limit or far from the rest of the study.",
    "failed": "Not filtered.",
}
_NAMES = [*list(_TEXTS)[:4], *COLUMNS, *list(_TEXTS)[4:]]
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 62em; margin: 2em auto;
  padding: 0 1em; color: #222; background: #fff }
table { border-collapse: collapse; width: 100% }
td, th { border-top: 1px solid #ddd; padding: .35em .6em; text-align: left;
  vertical-align: top }
ul { margin: 0; padding-left: 1.1em }
figure { margin: 0 } figcaption { font-size: .85em; color: #555 }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(26em, 1fr));
  gap: 1.5em }
.ok { color: #1a6b35; fill: #3b76af } .review { color: #985400; fill: #e08214 }
.failed { color: #b2182b } svg text { font-size: 11px; fill: #555 }
"""
_WIDTH, _HEIGHT, _MARGIN, _MOST_LABELS = 460, 130, 36, 16


def _cell(row: Row, name: str) -> str:
    value = row.get(name)
    if name in COLUMNS and value is not None:
        return f"{value:.{COLUMNS[name].digits}f}"
    return as_text(" ".join(value) if isinstance(value, list) else value or "") or "n/a"


def _description(name: str) -> dict[str, Any]:
    if name not in COLUMNS:
        return {"Description": _TEXTS[name]} | (
            {"Levels": _LEVELS} if name == "status" else {}
        )
    column = COLUMNS[name]
    units = {"Units": column.units} if column.units else {}
    return {"Description": f"{column.description}{_limits(column)}"} | units


def _limits(column: Column) -> str:
    text = ""
    if column.limit is not None:
        side = "over" if column.worse > 0 else "under"
        text = (
            f" A run is reviewed {side} {column.limit:g} {column.units}".rstrip() + "."
        )
    if column.far is not None:
        text += (
            f" A run is reviewed if it lies far out, at over {column.far:g} times the "
            "study's median."
        )
    return text


def study_methods(
    records: Sequence[Mapping[str, Any]], rows: Sequence[Row]
) -> tuple[str, list[str]]:
    """Return one paragraph for all visits, with counts where they differ."""
    done = [x["sentences"] for x in records if x.get("sentences")]
    if not done:
        return "No run has been filtered.", []
    order: list[str] = []
    for sentences in sorted(done, key=len, reverse=True):
        order += [x for x in sentences if x not in order]
    counts = Counter(x for own in done for x in own)
    sentences = [
        x
        if counts[x] == len(done)
        else f"{x[:-1]} ({counts[x]} of {len(done)} visits)."
        for x in order
    ]
    ranks, bad = (values_of(rows, x) for x in ("rank", "n_bad_channels"))
    subjects = {x["participant_id"] for x in rows if not x["has_failed"]}
    sentences.append(
        f"In all, {np.sum(ranks > 0)} runs of {len(subjects)} subjects were filtered. "
        f"They had {np.nanmin(bad):.0f} to {np.nanmax(bad):.0f} bad channels, and the "
        f"filtered data had a rank of {np.nanmin(ranks):.0f} to {np.nanmax(ranks):.0f}."
    )
    references = {x for own in records for x in own.get("references", ())}
    return " ".join(sentences), sorted(references, key=str.lower)


def _link(row: Row) -> str:
    label = escape(run_label(Path(row["filename"])))
    return (
        f'<a href="{quote(row["report"])}">{label}</a>' if row.get("report") else label
    )


def _chart(rows: Sequence[Row], name: str, column: Column) -> Iterator[str]:
    """Yield a figure with a point for each run, above its subject."""
    values, subjects = (
        values_of(rows, name),
        list(dict.fromkeys(x["participant_id"] for x in rows)),
    )
    if np.isnan(values).all():
        return
    top, places = (
        1.08 * max(np.nanmax(values), column.limit or 0, 1e-9),
        dict(zip(subjects, range(len(subjects)), strict=True)),
    )
    across = (_WIDTH - _MARGIN) / len(subjects)

    def height(value: float) -> float:
        return round(_HEIGHT - (_HEIGHT - 8) * value / top, 1)

    title = escape(f"{column.title} ({column.units})" if column.units else column.title)
    yield (
        f'<figure><strong>{title}</strong><svg role="img" aria-label="{title}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT + 18}">'
    )
    for tick in MaxNLocator(4).tick_values(0, top):
        if 0 <= tick <= top:
            yield (
                f'<path d="M{_MARGIN} {height(tick)}H{_WIDTH}" stroke="#e5e5e5"/><text '
                f'x="{_MARGIN - 5}" y="{height(tick) + 4}" text-anchor="end">'
                f"{tick:g}</text>"
            )
    if column.limit is not None:
        yield (
            f'<path d="M{_MARGIN} {height(column.limit)}H{_WIDTH}" stroke="#b2182b" '
            'stroke-dasharray="5 4"/>'
        )
    for subject in subjects[:: -(-len(subjects) // _MOST_LABELS)]:
        x = _MARGIN + across * (places[subject] + 0.5)
        yield (
            f'<text x="{x:.1f}" y="{_HEIGHT + 15}" text-anchor="middle">'
            f"{escape(subject[4:])}</text>"
        )
    for row, value in zip(rows, values, strict=True):
        if np.isfinite(value):
            x = _MARGIN + across * (places[row["participant_id"]] + 0.5)
            tip = escape(f"{run_label(Path(row['filename']))}: {_cell(row, name)}")
            yield (
                f'<a href="{quote(row["report"])}"><circle class="{row["status"]}" '
                f'cx="{x:.1f}" cy="{height(value)}" r="4" opacity=".75"><title>{tip}'
                "</title></circle></a>"
            )
    yield (
        f"</svg><figcaption>{escape(column.description + _limits(column))}</figcaption>"
        "</figure>"
    )


def _page(
    rows: Sequence[Row], methods: str, references: Sequence[str]
) -> Iterator[str]:
    doubted = [x for x in rows if x["status"] != "ok"]
    subjects, counts = (
        dict.fromkeys(x["participant_id"] for x in doubted),
        Counter(x["status"] for x in rows),
    )
    yield (
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width"><title>Maxwell filter: the study</title>'
        f"<style>{_STYLE}</style><h1>Whom to look at</h1>"
        f"<p>Of {len(rows)} runs, {counts['ok']} are in order, {counts['review']} need "
        f"a look, and {counts['failed']} could not be filtered. "
    )
    yield (
        escape(f"Look at {', '.join(subjects)}.") if doubted else "Nobody needs a look."
    )
    yield "</p><table>"
    for row in doubted:
        status = f'<td class="{row["status"]}"><strong>{row["status"]}</strong></td>'
        yield (
            f'<tr><th style="width: 16em">{_link(row)}</th>{status}<td>'
            f"{html_list(row['reasons'])}</td></tr>"
        )
    yield (
        "</table><h2>Across subjects</h2><p>Each point is a run, and links to its "
        "report. "
        "Orange runs need a look, for any reason. A dashed line is a limit.</p><div "
        'class="figures">'
    )
    for name, column in COLUMNS.items():
        yield from _chart(rows, name, column) if column.title else ()
    yield (
        "</div><h2>All runs</h2><table><tr><th>Run</th><th>Status</th><th>Removed</th>"
        "<th>Warnings</th></tr>"
    )
    for row in rows:
        said = row.get("warnings", ())
        more = (
            f"<details><summary>{len(said)}</summary>{html_list(said)}</details>"
            if said
            else ""
        )
        yield (
            f'<tr><td>{_link(row)}</td><td class="{row["status"]}">{row["status"]}</td>'
            f"<td>{escape(row.get('removed', ''))}</td><td>{more}</td></tr>"
        )
    yield (
        f"</table><h2>Methods</h2><p>{escape(methods)}</p>"
        f"{html_list(references)}</html>"
    )


def write_summary(out: Path, records: Sequence[Mapping[str, Any]]) -> list[Row]:
    """Write the study's files from its visits' records, and return the table's rows."""
    rows = with_statuses([row for record in records for row in record["rows"]])
    methods, references = study_methods(records, rows)
    texts = {
        "quality.tsv": as_tsv(
            _NAMES, [{x: _cell(row, x) for x in _NAMES} for row in rows]
        ),
        "quality.json": as_json({x: _description(x) for x in _NAMES}),
        "methods.txt": "\n\n".join([methods, *references]) + "\n",
        "report.html": "\n".join(_page(rows, methods, references)),
    }
    for name, text in texts.items():
        with staged(out / name, True, OURS) as draft:
            draft.write_text(text, "utf-8")
    return [
        {x: row.get(x) if x in COLUMNS else _cell(row, x) for x in _NAMES}
        for row in rows
    ]
