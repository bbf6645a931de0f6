"""Tests of whole terms, and of the pairs of a factor's levels."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.outliers import corrected_pvalues
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.matrices.hypotheses import term_hypotheses
from lmmediag.formula.matrices.layout import FactorCoding
from lmmediag.mixed.core.shrinkage import constant_columns
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_choice


def _hypotheses(design: Design, kind: int) -> Mapping[str, FloatArray]:
    if not design.names:
        return {}
    if isinstance(design._encoder, FormulaEncoder):
        return term_hypotheses(design._encoder.fixed, design.aliasing, design.exog_root, kind)
    if any(":" in term for term in design.term_columns):
        raise LmmediagError(
            "anova() needs a formula to tell how an interaction's factors are coded. Use "
            "from_formula(), or wald_test_terms() to test the columns as they stand."
        )
    identity, constant = np.eye(len(design.names)), constant_columns(design.exog)
    terms = ((term, list(columns)) for term, columns in design.term_columns.items())
    return {term: identity[columns] for term, columns in terms if not constant[columns].all()}


def f_test(record: FitRecord, rows: FloatArray, values: Any = 0.0) -> list[float]:
    """F, its two degrees of freedom and the p-value, for Lβ = values."""
    if not len(rows):
        return [np.nan, 0, np.nan, np.nan]
    test = record.coefficients.wald_test((rows, values), None, None, True)
    if test.distribution != "F":
        return [test.statistic / len(rows), len(rows), np.inf, float(test.pvalue)]
    return [test.statistic, len(rows), test.df_denom, float(test.pvalue)]


def anova(record: FitRecord, kind: Any) -> pd.DataFrame:
    """The table of `MixedMEResults.anova`."""
    if str(kind) not in ("2", "II", "3", "III"):
        raise LmmediagError(f"type must be 2 or 3; got {kind!r}.")
    hypotheses = _hypotheses(record.design, 2 if str(kind) in ("2", "II") else 3)
    tests = [f_test(record, rows) for rows in hypotheses.values()]
    return pd.DataFrame(tests, list(hypotheses), ["F", "df_num", "df_denom", "pvalue"])


def t_test_pairwise(
    record: FitRecord, term_name: str, method: Any, alpha: float, factor_labels: Any
) -> Any:
    """The result of `MixedMEResults.t_test_pairwise`."""
    from statsmodels.stats.contrast import MultiCompResult

    check_alpha(alpha)
    encoder = record.design._encoder
    if not isinstance(encoder, FormulaEncoder):
        raise LmmediagError("t_test_pairwise() needs a formula's factor. Use t_test() instead.")
    layout, names = encoder.fixed, record.design.aliasing.names
    factors = {
        term[0].label: (term, coding)
        for term in layout.positions
        if len(term) == 1 and isinstance(coding := layout.codings[term[0]], FactorCoding)
    }
    check_choice("factor", term_name, factors)
    term, coding = factors[term_name]
    labels = coding.levels if factor_labels is None else factor_labels
    if np.shape(labels) != (coding.size,):
        raise LmmediagError(f"factor_labels must name the {coding.size} levels of {term_name!r}.")
    rows, labels = np.zeros((coding.size, len(names))), list(labels)
    rows[:, layout.positions[term]] = layout.fill(
        {term[0]: np.arange(coding.size)}, coding.size, [term]
    )
    pairs = list(combinations(range(coding.size), 2))
    contrasts = np.array([rows[j] - rows[i] for i, j in pairs])
    titles = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    test = record.coefficients.t_test(contrasts, None, None)
    frame = test.summary_frame(xname=titles, alpha=alpha)
    for each in method if isinstance(method, list | tuple) else [method]:
        adjusted = corrected_pvalues(frame.iloc[:, 3].to_numpy(), each, alpha)
        frame[f"pvalue-{each}"], frame[f"reject-{each}"] = adjusted, adjusted <= alpha
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=titles,
        term_encoding_matrix=rows[:, layout.positions[term]],
    )
