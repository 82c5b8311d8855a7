"""The bits of HTML that notebooks and reports share. Everything is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from .printing import value_text

_LONGEST_LISTING = 20_000


def listing(thing: object) -> str:
    text = str(thing)
    return f"<pre>{escape(text[:_LONGEST_LISTING])}{' ...' * (len(text) > _LONGEST_LISTING)}</pre>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        text = f"{value:.6g}" if isinstance(value, float) else value_text(value) if isinstance(value, bool) else value
        return f"<td>{'' if value is None else escape(str(text))}</td>"

    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{escape(title)}</th>' for title in header)}</tr>{body}</table>"
