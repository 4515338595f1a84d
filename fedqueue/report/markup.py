"""Numbers, tables and verdicts as text and HTML, and the book's Markdown in a form that Jupyter shows."""

import html
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..intervals import Interval
from .ledger import AGREES, REPRODUCED

#: The TeX macros of ``_config.yml``, which Jupyter does not know.
MACROS = {"E": r"\mathbb{E}", "P": r"\mathbb{P}", "Cov": r"\operatorname{Cov}"}
#: A role of MyST, as in {doc}`its text <its target>`, where the text may be left out.
ROLE = re.compile(r"\{(?P<role>[a-z:]+)\}`(?:(?P<text>[^`<]*?)\s*<)?(?P<target>[^`<>]+)>?`")


def without_macros(markdown: str) -> str:
    """``markdown`` with the book's TeX macros written out."""
    return re.sub(rf"\\({'|'.join(MACROS)})(?![A-Za-z])", lambda macro: MACROS[macro[1]], markdown)


def for_jupyter(markdown: str) -> str:
    """``markdown`` without the book's macros, and with each cross-reference reduced to its text."""
    return ROLE.sub(lambda role: role["text"] or role["target"], without_macros(markdown))


def cell_text(value: Any, spec: str | None = None, digits: int = 4) -> str:
    """A table's cell, by the format ``spec`` or to so many significant ``digits``."""
    if isinstance(value, Interval):
        if spec is None and value.margin < float("inf"):
            return f"{cell_text(value.mean, None, digits)} ± {cell_text(value.margin, None, 2)}"
        return format(value, spec or "")
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if not pd.api.types.is_number(value):
        return "" if value is None else str(value)
    if pd.isna(value):
        return "–"
    if spec is None:
        whole = pd.api.types.is_integer(value) or 10**digits <= abs(value) < 1e12
        spec = ",.0f" if whole else f",.{digits}g"
    return format(value, spec)


def table_html(text: pd.DataFrame) -> str:
    """A frame of text as a table that scrolls where it is too wide."""
    markup = text.to_html(index=False, border=0, classes="table", justify="left")
    markup = markup.replace("dataframe ", "", 1).replace(" ± ", "&nbsp;±&nbsp;")
    # MathJax would read a dollar sign in a user's name.
    return f'<div class="fq-table tex2jax_ignore mathjax_ignore">{markup}</div>'


def verdict_badge(verdict: str, stand_in: bool = False) -> str:
    """A verdict as HTML, which the book's style sheet colours."""
    words = verdict + {REPRODUCED: " on a stand-in", AGREES: " of a stand-in"}.get(verdict, "") * bool(
        stand_in
    )
    return f'<span class="fq-verdict fq-{verdict.split()[0].rstrip(",")}">{words}</span>'


def claim_html(claim: Mapping[str, Any], body: str = "") -> str:
    """A claim or a hypothesis on one line, which unfolds to its measurement, test and control, or to ``body``."""
    control = claim["control"] and f"{claim['control']} ({claim['control_outcome']})"
    lines = {
        "Measured" if claim["test"] else "Why": claim["measured"],
        "Test": claim["test"],
        "Control": control,
    }
    details = [f"<b>{name}:</b> {html.escape(text)}" for name, text in lines.items() if text]
    return (
        f'<details class="fq-claim" data-verdict="{claim["verdict"]}"><summary>'
        f"<b>{html.escape(claim['source'])}.</b> {html.escape(claim['says'])} "
        f"{verdict_badge(claim['verdict'], claim['stand_in'])}</summary>"
        f"<p>{body or '<br>'.join(details)}</p></details>"
    )
