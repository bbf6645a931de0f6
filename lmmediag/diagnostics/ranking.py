"""A short table of the cases that stand out, and on what."""

from collections.abc import Sequence

import numpy as np

from lmmediag.diagnostics.influence import InfluenceBase
from lmmediag.output.plots import largest
from lmmediag.output.summary import Summary
from lmmediag.support.options import check_count


def ranked_summary(
    influence: InfluenceBase, measures: Sequence[str], *, top: int, notes: Sequence[str] = ()
) -> Summary:
    """The cases with the largest first measure, each with the cut-offs that it passes."""
    check_count("top", top)
    frame = influence.summary_frame(measures)
    shown = largest(np.abs(frame.iloc[:, 0].to_numpy()), top)
    header: list[tuple[str, object]] = [("Deletions", len(frame)), ("Ranked by", frame.columns[0])]
    passed = {}
    for name, values in frame.items():
        member = influence._known_member(name)
        cutoff, null_value = influence._cutoff(member), influence._null_value(member)
        if cutoff is not None:
            size = values if null_value is None else (values - null_value).abs()
            passed[name] = size.to_numpy() > cutoff
            header.append((f"{name} beyond {cutoff:.3g}", int(passed[name].sum())))
    flags = [", ".join(name for name, beyond in passed.items() if beyond[row]) for row in shown]
    table = frame.iloc[shown].assign(beyond=flags)
    return Summary("Influence", header, {"Most influential": table}, notes)
