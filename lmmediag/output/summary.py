"""One summary class for every fit and diagnostic, as text, HTML or LaTeX."""

import textwrap
from collections.abc import Iterable, Mapping
from html import escape
from itertools import zip_longest
from typing import Any, NamedTuple

import pandas as pd

from lmmediag.output.numbers import format_column, format_value, label_text

_TEXT_WIDTH = 78
_PROSE_WIDTH = 32
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK_CAPITALS = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
)
_SYMBOLS = (
    "≤leq ≥geq ≠neq ≈approx ≡equiv ±pm ×times ÷div ·cdot ∞infty √surd →rightarrow ←leftarrow "
    "↑uparrow ↓downarrow ∈in ∑sum ∂partial ∆Delta µmu ϵepsilon ϕphi ‖Vert ∼sim ∝propto ′prime"
)
_MATHEMATICS = {
    **{
        chr(ord(first) + k): rf"\mathrm{{{name}}}" if len(name) == 1 else f"\\{name}"
        for first, names in (("α", _GREEK), ("Α", _GREEK_CAPITALS))
        for k, name in enumerate(names.split())
    },
    **{entry[0]: f"\\{entry[1:]}" for entry in _SYMBOLS.split()},
    **{symbol: f"^{plain}" for symbol, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")},
    **{symbol: f"_{plain}" for symbol, plain in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789")},
    "−": "-",
    "°": r"^\circ",
}
_LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a line break, a bracket or a star would be read as its argument
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
        **{symbol: f"${code}$" for symbol, code in _MATHEMATICS.items()},
    }
)


def _latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


class _Grid(NamedTuple):
    """A table as text. The first `n_stubs` cells of a row are its labels."""

    heads: list[list[str]]
    rows: list[list[str]]
    n_stubs: int
    left: list[bool]  # which columns hold words, not numbers


def _levels(index: pd.Index) -> list[list[str]]:
    return [list(map(label_text, index.get_level_values(k))) for k in range(index.nlevels)]


def _grid(frame: pd.DataFrame) -> _Grid:
    stubs, heads = _levels(frame.index), _levels(frame.columns)
    values = [frame.iloc[:, j].tolist() for j in range(frame.shape[1])]
    columns = [format_column(name, column) for name, column in zip(heads[-1], values)]
    corner = ["" if name is None else str(name) for name in frame.index.names]
    heads = [[""] * len(stubs) + head for head in heads[:-1]] + [corner + heads[-1]]
    left = [True] * len(stubs) + [all(isinstance(v, str) for v in column) for column in values]
    return _Grid(heads, [list(row) for row in zip(*stubs, *columns)], len(stubs), left)


def _wrapped(row: list[str], n_stubs: int) -> list[list[str]]:
    """A row over several lines."""
    cells = [[cell] for cell in row[:n_stubs]]
    whole_words: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    cells += [textwrap.wrap(cell, _PROSE_WIDTH, **whole_words) for cell in row[n_stubs:]]
    return [list(line) for line in zip_longest(*cells, fillvalue="")]


def _text_lines(grid: _Grid) -> list[str]:
    rows = grid.heads + grid.rows
    if all(grid.left):  # a table of prose
        rows = [line for row in rows for line in _wrapped(row, grid.n_stubs)]
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(row, widths, grid.left)
        ).rstrip()
        for row in rows
    ]


def _header_lines(pairs: list[tuple[str, str]]) -> list[str]:
    """Long entries on lines of their own, then the short ones in two columns."""
    half = _TEXT_WIDTH // 2 - 2
    lines, short = [], []
    for key, value in pairs:
        if len(key) + len(value) + 2 > half:
            lines.append(f"{key}: {value}")
        else:
            short.append(f"{key}:{value.rjust(half - len(key) - 1)}")
    middle = (len(short) + 1) // 2
    columns = zip_longest(short[:middle], short[middle:], fillvalue="")
    return lines + [f"{left}    {right}".rstrip() for left, right in columns]


def _html_table(caption: str, grid: _Grid) -> str:
    def row(cells: list[str], n_headings: int) -> str:
        parts = []
        for position, (cell, left) in enumerate(zip(cells, grid.left)):
            tag = "th" if position < n_headings else "td"
            # A span around each dollar sign keeps a notebook from reading it as mathematics.
            text = escape(cell).replace("$", "<span>$</span>")
            parts.append(f'<{tag} style="text-align:{"left" if left else "right"}">{text}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    head = "".join(row(cells, len(cells)) for cells in grid.heads)
    body = "\n".join(row(cells, grid.n_stubs) for cells in grid.rows)
    return (
        f'<table class="simpletable">\n<caption>{escape(caption)}</caption>\n'
        f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )


def _latex_table(caption: str, grid: _Grid) -> str:
    def rows(cells: list[list[str]]) -> list[str]:
        return [" & ".join(map(_latex, row)) + r" \\" for row in cells]

    alignment = "".join("l" if left else "r" for left in grid.left)
    return "\n".join(
        [
            r"\begin{center}",
            rf"\textbf{{{_latex(caption)}}}\par\smallskip",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            *([*rows(grid.heads), r"\hline"] if grid.heads else []),
            *rows(grid.rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{center}",
        ]
    )


class _Tables(dict[str, pd.DataFrame]):
    """Tables by name, or by position as in statsmodels."""

    def __missing__(self, key: Any) -> pd.DataFrame:
        if isinstance(key, int):
            return list(self.values())[key]
        raise KeyError(f"No table is named {key!r}. The tables are: {', '.join(self)}.")


class Summary:
    """A printable summary. It shows as text at a prompt and as HTML in a notebook.

    Attributes
    ----------
    title : str
        The heading.
    tables : dict of DataFrame
        The tables at full precision, by name or by position. As in statsmodels, ``tables[0]``
        (``"Overview"``) holds the facts at the top and ``tables[1]`` is the first table proper.
    notes : list of str
        The remarks below the tables.
    """

    def __init__(
        self,
        title: str,
        header: Iterable[tuple[str, Any]] | Mapping[str, Any] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        facts = pd.Series(dict(header), dtype=object).to_frame("value")
        self.title = title
        self.tables: dict[str, pd.DataFrame] = _Tables({"Overview": facts, **(tables or {})})
        self.notes = list(notes)

    def _pairs(self) -> list[tuple[str, str]]:
        facts = self.tables["Overview"]["value"]
        return [(str(key), format_value(value)) for key, value in facts.items()]

    def _body(self) -> list[tuple[str, _Grid]]:
        return [(name, _grid(frame)) for name, frame in self.tables.items() if name != "Overview"]

    def _all_grids(self) -> list[tuple[str, _Grid]]:
        overview = _Grid([], [list(pair) for pair in self._pairs()], 1, [True, True])
        return [(self.title, overview), *self._body()]

    def as_text(self) -> str:
        """Give the summary as plain text.

        Returns
        -------
        str
        """
        tables = [(name, _text_lines(grid)) for name, grid in self._body()]
        width = max([_TEXT_WIDTH, *(len(line) for _, lines in tables for line in lines)])
        text = [self.title.center(width).rstrip(), "=" * width, *_header_lines(self._pairs())]
        for name, lines in tables:
            text += ["", name, "-" * width, *lines]
        text.append("=" * width)
        for note in self.notes:
            text += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(text)

    def as_html(self) -> str:
        """Give the summary as an HTML fragment, with all text escaped.

        Returns
        -------
        str
        """
        parts = [_html_table(name, grid) for name, grid in self._all_grids()]
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        return '<div class="lmmediag-summary tex2jax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """Give the summary as LaTeX that needs no package, with all text escaped.

        Greek letters and common mathematical signs are set as mathematics. Other scripts stay as
        they are, and need XeLaTeX or LuaLaTeX.

        Returns
        -------
        str
        """
        parts = [_latex_table(name, grid) for name, grid in self._all_grids()]
        return "\n\n".join(parts + [rf"\noindent {_latex(note)}" for note in self.notes])

    def _repr_html_(self) -> str:
        return self.as_html()

    def __repr__(self) -> str:
        return self.as_text()
