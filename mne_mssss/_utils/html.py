"""Tables for reports and notebooks."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(
    rows: Iterable[Sequence[object]], caption: str = "", style: str = ""
) -> str:
    """Return a table whose rows each begin with a heading, all of it escaped."""
    lines = (
        f'<tr><th scope="row">{head}</th>{"".join(f"<td>{x}</td>" for x in cells)}</tr>'
        for head, *cells in ([escape(str(x)) for x in row] for row in rows)
    )
    caption = (
        caption and f'<caption style="caption-side: top">{escape(caption)}</caption>'
    )
    body = caption + "".join(lines)
    return f'<table class="table table-sm" style="{style}">{body}</table>'


def html_list(items: Iterable[str]) -> str:
    """Return a list with bullets, all of it escaped."""
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"
