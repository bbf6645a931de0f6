"""Contrasts in the spellings of R, formulaic and patsy, and the matrices that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import FormulaError
from lmmediag.formula.rlang.arguments import Builtin, Vector, builtins
from lmmediag.formula.table.grouping import r_text
from lmmediag.support.arrays import FloatArray
from lmmediag.support.wording import listing, show


@dataclass(frozen=True, eq=False)
class Contrast:
    """A contrast as the formula asks for it, before the levels are known."""

    kind: str  # "treatment", "SAS", "sum", "helmert", "poly", or "given"
    first: Any = None  # R's n, or formulaic's base or scores; for "given", patsy's object
    base: Any = None
    scores: Any = None
    how_many: int | None = None
    is_r: bool = False  # around a factor, whose levels formulaic would not name by a number
    is_base_outside: bool = False  # written C(f, base=2), which only R allows


POLYNOMIAL = Contrast("poly")


def _is_whole(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0


def level_position(level: Any, levels: pd.Index, name: str) -> int:
    """As in R, text names a level and a whole number counts from one, unless it could be either."""
    if np.ndim(level):
        raise ValueError(f"{name}= must be one level")
    texts = [{str(known), r_text(known)} for known in levels]
    named = next((k for k, own in enumerate(texts) if own & {str(level), r_text(level)}), None)
    counted = int(level) - 1 if _is_whole(level) and 1 <= level <= len(levels) else None
    if None not in (named, counted) and named != counted:
        raise ValueError(
            f"{level} could be the level {level} or the position {level}, which holds "
            f'{levels[counted]}. Name the level in quotes: {name}="{level}"'
        )
    for position in (named, counted):
        if position is not None:
            return position
    raise ValueError(
        f"the reference {show(level)} is not among the levels in the rows used: {listing(levels)}"
    )


def read_contrast(given: Any, options: Mapping[str, Any], how_many: int | None) -> Contrast:
    """The contrast in C(), with the options that R passes on to it."""
    if isinstance(given, str):
        if given not in CONTRASTS:
            raise ValueError(f"there is no contrast {given!r}; there are {listing(CONTRASTS, 12)}")
        given = CONTRASTS[given]
    if isinstance(given, Builtin):
        given = given(**options)
    elif options:
        raise ValueError(f"{next(iter(options))}= belongs inside the contrast's own brackets")
    if isinstance(given, Vector) and how_many is None:
        raise ValueError("R would add columns of its own to this contrast; give how.many=1")
    chosen = given if isinstance(given, Contrast) else Contrast("given", given)
    return replace(chosen, how_many=how_many, is_base_outside="base" in options)


def _check_count(n: Any, levels: pd.Index) -> None:
    """R's first argument is the number of levels, or their names."""
    if n is None or (_is_whole(n) and n == len(levels)):
        return
    if not np.ndim(n):
        raise ValueError(f"n= is {show(n)}, and the rows used have {len(levels)} levels")
    if list(map(r_text, n)) != list(map(r_text, levels)):
        raise ValueError(
            "R reads that first argument only as names for the levels; write scores= to space "
            "them, or factor(levels=) to order them"
        )


def _reference(contrast: Contrast, levels: pd.Index) -> int:
    first, base = contrast.first, contrast.base
    default = 0 if contrast.kind == "treatment" else len(levels) - 1
    if base is None and first is not None and not np.ndim(first):
        named = [k for k, level in enumerate(levels) if r_text(level) == r_text(first)]
        if not _is_whole(first) or (named and first != len(levels)):
            return level_position(r_text(first), levels, "base")
        if named and named != [default] and not contrast.is_r:
            raise ValueError(
                f"{first} could be the reference level or the number of levels. Name the "
                f'reference in quotes: base="{first}"'
            )
    _check_count(first, levels)
    if base is None:
        return default
    if _is_whole(base) and ((contrast.is_r and contrast.is_base_outside) or first is not None):
        if not 1 <= base <= len(levels):
            raise ValueError("base= counts the levels from 1; to name one, put it in quotes")
        return int(base) - 1
    return level_position(base, levels, "base")


def _for_patsy(contrast: Contrast, levels: pd.Index) -> Any:
    from patsy import contrasts

    first, scores = contrast.first, contrast.scores
    if contrast.kind == "given":
        return first
    if contrast.kind in ("treatment", "SAS"):
        return contrasts.Treatment(levels.tolist()[_reference(contrast, levels)])
    if contrast.kind == "poly" and scores is None and np.ndim(first):
        is_even = isinstance(first, Vector) and first == list(range(1, len(levels) + 1))
        if is_even or not isinstance(first, Vector):
            first, scores = None, first
    _check_count(first, levels)
    if contrast.kind != "poly":
        return getattr(contrasts, contrast.kind.title())()
    if scores is not None and not len(set(np.ravel(scores))) == np.size(scores) == len(levels):
        raise ValueError(f"scores= needs a different number for each of the {len(levels)} levels")
    return contrasts.Poly(scores)


def contrast_matrix(
    contrast: Contrast, levels: pd.Index, name: str
) -> tuple[FloatArray, list[str]]:
    """A row of contrasts for each level, and the suffixes of the columns' names."""
    from patsy import PatsyError
    from patsy.contrasts import code_contrast_matrix

    try:
        coding = code_contrast_matrix(False, levels.tolist(), _for_patsy(contrast, levels))
        matrix = np.asarray(coding.matrix, float)
        if (contrast.how_many or 0) > matrix.shape[1]:
            raise ValueError(f"how.many= can be at most {matrix.shape[1]}")
    except (PatsyError, TypeError, ValueError, IndexError) as error:
        choices = "; contrasts are Treatment(reference), Sum, Helmert, Diff, Poly or a matrix"
        raise FormulaError(
            f"The contrast in {name} cannot be used: {error}. The levels are {listing(levels)}"
            f"{choices if contrast.kind == 'given' else ''}."
        ) from None
    if len(matrix) != len(levels) or not np.isfinite(matrix).all():
        raise FormulaError(
            f"The contrast matrix in {name} needs a row of finite numbers for each of the "
            f"{len(levels)} levels: {listing(levels)}."
        )
    return matrix[:, : contrast.how_many], list(coding.column_suffixes)[: contrast.how_many]


def _of_patsy(name: str, *args: Any) -> Contrast:
    from patsy import contrasts

    return Contrast("given", getattr(contrasts, name)(*args))


_CONTRASTS: dict[str, Any] = {
    "Treatment": lambda reference=None: _of_patsy("Treatment", reference),
    "Sum": lambda omit=None: _of_patsy("Sum", omit),
    "Helmert": lambda: _of_patsy("Helmert"),
    "Diff": lambda: _of_patsy("Diff"),
    "Poly": lambda scores=None: Contrast("poly", scores=scores),
    "contr.treatment": lambda n=None, base=None: Contrast("treatment", n, base),
    "contr.SAS": lambda n=None, *, base=None: Contrast("SAS", n, base),
    "contr.sum": lambda n=None: Contrast("sum", n),
    "contr.helmert": lambda n=None: Contrast("helmert", n),
    "contr.poly": lambda n=None, scores=None: Contrast("poly", n, scores=scores),
}
CONTRASTS = builtins(_CONTRASTS)
