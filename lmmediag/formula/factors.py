"""Mark a variable as a factor, and choose its levels and contrasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmediag._typing import FloatArray, IntArray
from lmmediag.exceptions import DataError, FormulaError
from lmmediag.formula.grouping import compact, factorize, look_up
from lmmediag.formula.wording import listing, show


@dataclass(frozen=True, eq=False)
class Factor:
    """Values to be read as labels."""

    values: Any
    contrast: Any = None
    levels: Any = None
    reference: Any = None  # the level to put first

    def coded(self, name: str) -> tuple[IntArray, pd.Index]:
        """Each row's code, and the levels in use, in their order."""
        if self.levels is None:
            codes, levels = factorize(self.values, name)
        else:
            levels = pd.Index(list(self.levels)).unique()
            codes = look_up(levels, self.values, name)
            if (codes < 0).any():
                raise DataError(
                    f"{name} meets values that its levels= leaves out: "
                    f"{listing(pd.unique(self.values[codes < 0]))}. Add them, or use subset=."
                )
            codes, used = compact(codes)
            levels = levels.take(used)
        if self.reference is None:
            return codes, levels
        first = _position(self.reference, levels, name)
        order = np.r_[first, np.delete(np.arange(len(levels)), first)]
        return np.argsort(order)[codes], levels.take(order)


def _position(level: Any, levels: pd.Index, name: str) -> int:
    """As in R, text names a level and a whole number counts from one."""
    texts = [str(known) for known in levels]
    if isinstance(level, int) and not isinstance(level, bool):
        if str(level) in texts and texts.index(str(level)) != level - 1 and level <= len(texts):
            raise FormulaError(
                f"In {name}, {level} could be the level {level} or the position {level}, which "
                f'holds {texts[level - 1]}. Name the level in quotes: "{level}".'
            )
        if 1 <= level <= len(levels):
            return level - 1
    for position, known in enumerate(levels):
        if str(level) in (texts[position], f"{known:g}" if isinstance(known, float) else None):
            return position
    raise FormulaError(
        f"The reference {show(level)} in {name} is not among the levels in the rows used: "
        f"{listing(levels)}."
    )


def categorical(values: Any, contrast: Any = None, levels: Any = None, contr: Any = None) -> Factor:
    """C(), of patsy and of R."""
    marked = values if isinstance(values, Factor) else Factor(values)
    changes = {"contrast": contr if contrast is None else contrast, "levels": levels}
    return replace(marked, **{key: value for key, value in changes.items() if value is not None})


def factor(values: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Factor:
    """R's factor(). As there, one declared ordered gets polynomial contrasts."""
    if ordered:
        return categorical(factor(values, levels, labels), CONTRASTS["contr.poly"])
    if labels is None:
        return categorical(values, levels=levels)
    if levels is None or len(levels) != len(labels):
        raise ValueError("labels= needs levels= of the same length")
    renamed = pd.Series(values).astype(object).map(dict(zip(levels, labels)))
    return Factor(renamed, levels=labels)


def relevel(values: Any, ref: Any) -> Factor:
    """R's relevel()."""
    return replace(categorical(values), reference=ref)


def contrast_matrix(contrast: Any, levels: pd.Index, name: str) -> tuple[FloatArray, list[str]]:
    """A row of contrasts for each level, and the suffixes of the columns' names."""
    from patsy import PatsyError
    from patsy.contrasts import code_contrast_matrix

    try:
        if callable(contrast):
            contrast = contrast()
        coding = code_contrast_matrix(False, levels.tolist(), contrast)
        matrix = np.asarray(coding.matrix, float)
    except (PatsyError, TypeError, ValueError, IndexError) as error:
        raise FormulaError(
            f"The contrast in {name} cannot be used ({error}). The levels are {listing(levels)}; "
            "contrasts are Treatment(reference), Sum, Helmert, Diff, Poly, or a matrix."
        ) from None
    if len(matrix) != len(levels) or not np.isfinite(matrix).all():
        raise FormulaError(
            f"The contrast matrix in {name} needs a row of finite numbers for each of the "
            f"{len(levels)} levels: {listing(levels)}."
        )
    return matrix, list(coding.column_suffixes)


def _patsy_contrast(name: str) -> Callable[..., Any]:
    def contrast(*args: Any, **kwargs: Any) -> Any:
        from patsy import contrasts

        return getattr(contrasts, name)(*args, **kwargs)

    return contrast


def _r_contrast(name: str) -> Callable[..., Any]:
    """R's contrast functions take the number of levels, which the data already give."""
    return lambda n=None: _patsy_contrast(name)()


@dataclass(frozen=True)
class _TreatmentOfR:
    n: Any = None
    base: Any = 1  # None for the last level

    def code_without_intercept(self, levels: list[Any]) -> Any:
        if isinstance(self.base, int) and not 1 <= self.base <= len(levels):
            raise ValueError("base counts the levels from 1")
        base = len(levels) if self.base is None else self.base
        reference = levels[base - 1] if isinstance(base, int) else base
        return _patsy_contrast("Treatment")(reference).code_without_intercept(levels)


CONTRASTS: dict[str, Callable[..., Any]] = {
    **{name: _patsy_contrast(name) for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{f"contr.{name.lower()}": _r_contrast(name) for name in ("Sum", "Helmert", "Poly")},
    "contr.treatment": _TreatmentOfR,
    "contr.SAS": lambda n=None: _TreatmentOfR(base=None),
}
