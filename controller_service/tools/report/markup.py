"""Build HTML in which plain strings are always escaped. Only `Html` passes through as markup."""

import html
from collections.abc import Iterable, Sequence
from math import isnan

from controller_service.service.monitoring.logs import printable


class Html(str):
    """Markup that this package made."""


def tag(name: str, *children: str, kind: str = "") -> Html:
    inner = "".join(child if isinstance(child, Html) else html.escape(printable(child)) for child in children)
    return Html(f'<{name} class="{kind}">{inner}</{name}>' if kind else f"<{name}>{inner}</{name}>")


def table(heading: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> Html:
    head = tag("tr", *(tag("th", cell) for cell in heading)) if heading else ""
    body = (tag("tr", tag("th", row[0]), *(tag("td", cell) for cell in row[1:])) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body), kind=kind), kind="scrolls")


def number(value: float | None, form: str = ".4g") -> str:
    return "–" if value is None or isnan(value) else format(value + 0.0, form)


def folded(summary: str, *children: str) -> Html:
    return tag("details", tag("summary", summary), *children)
