"""How results print: one description of a printout, rendered as text or as HTML."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_LINE_WIDTH = 88
_LABEL_WIDTH = 32  # a longer label gets a line to itself, so that the numbers stay on screen
_SMALLEST_P = 1e-300  # tail areas lose their digits, then underflow, a little below this


def number(value: float) -> str:
    """Four significant digits, at any magnitude."""
    if math.isnan(value):
        return "NaN"
    return f"{value:#.4g}".removesuffix(".") if value else "0"


def fixed(value: float) -> str:
    """Two decimals, for what is read by differences: log likelihoods and test statistics."""
    return f"{value:z.2f}" if abs(value) < 1e12 else number(value)


def p_value(p: float) -> str:
    """Three significant digits, and never a bare zero."""
    if math.isnan(p):
        return "NaN"
    if p < _SMALLEST_P:
        return f"<{_SMALLEST_P:g}"
    return f"{p:.2e}" if p < 1e-3 else f"{p:#.3g}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A count with its noun: `1 row`, `2,000 rows`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def dropped(rows: int) -> str:
    """The sentence that counts incomplete rows."""
    return f"{counted(rows, 'row')} dropped for missing values."


def size_line(n: int, events: int, n_dropped: int, *, more: str = "", noun: str = "events") -> str:
    """The line of a fit's printout that says how much data it used."""
    line = f"n = {n:,}, {noun} = {events:,}{more}"
    return f"{line}; {dropped(n_dropped).removesuffix('.')}" if n_dropped else line


def listed(names: Sequence[object], limit: int = 10) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(str(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


@dataclass(frozen=True)
class Cells:
    """Formatted cells. The first column labels the rows; the others are aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Printout:
    """A title, then blocks: each a table or a list of sentences. Empty lists are left out."""

    title: str
    blocks: Sequence[Cells | list[str]]

    def text(self) -> str:
        """For a terminal."""
        parts = [_visible(self.title)]
        for block in filter(None, self.blocks):
            lines = _table_lines(block) if isinstance(block, Cells) else map(_wrapped, block)
            parts.append("\n".join(lines))
        return "\n\n".join(parts)

    def html(self) -> str:
        """For a notebook. All text is escaped."""
        parts = [f"<p><strong>{_escaped(self.title)}</strong></p>"]
        for block in filter(None, self.blocks):
            if isinstance(block, Cells):
                parts.append(_table_html(block))
            else:
                parts.append(f"<p>{'<br>'.join(map(_escaped, block))}</p>")
        # The classes stop a notebook from typesetting whatever lies between two dollar signs.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


class Printable:
    """Gives a result both of its printed forms from one `_printout` method."""

    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()


def _visible(text: str) -> str:
    """Spell out control characters, so that a name cannot break a table or drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _escaped(text: str) -> str:
    return html.escape(_visible(text))


def _width(text: str) -> int:
    """Terminal cells: two for an East Asian character, none for a combining mark."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def _wrapped(sentence: str) -> str:
    return textwrap.fill(
        _visible(sentence),
        _LINE_WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table_lines(table: Cells) -> list[str]:
    rows = [[_visible(cell) for cell in row] for row in (table.header, *table.rows)]
    label_width = max((w for row in rows if (w := _width(row[0])) <= _LABEL_WIDTH), default=0)
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)][1:]
    lines = []
    for label, *cells in rows:
        if _width(label) > label_width:
            lines.append(label)
        line = label if _width(label) <= label_width else ""
        line += " " * (label_width - _width(line))
        for cell, width in zip(cells, widths, strict=True):
            line += " " * (2 + width - _width(cell)) + cell
        lines.append(line.rstrip())
    return lines


def _table_html(table: Cells) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        label = f'<th style="text-align: left">{_escaped(cells[0])}</th>'
        rest = (f'<{tag} style="text-align: right">{_escaped(c)}</{tag}>' for c in cells[1:])
        return f"<tr>{label}{''.join(rest)}</tr>"

    body = "\n".join(row(cells, "td") for cells in table.rows)
    return f"<table>\n<thead>{row(table.header, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
