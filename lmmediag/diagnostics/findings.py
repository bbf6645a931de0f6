"""What a check of an assumption found, and the table of such findings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.output.summary import Summary
from lmmediag.support.wording import count


class Finding(NamedTuple):
    """One assumption."""

    name: str
    evidence: str
    remedy: str = ""  # the call that deals with it; empty if nothing is wrong
    problem: str = ""  # one sentence on what is wrong and what it does
    is_handled: bool = False  # whether this fit already allows for it

    @property
    def verdict(self) -> str:
        """In a word or two."""
        return "fine" if not self.remedy else "allowed for" if self.is_handled else "attention"

    @property
    def note(self) -> str | None:
        """For a summary, if the finding needs attention."""
        return f"{self.problem} Use {self.remedy}." if self.verdict == "attention" else None


class Flags(NamedTuple):
    """The stepwise test of the cases and of each way of grouping them, which share its level."""

    alpha: float
    tables: dict[str | None, pd.DataFrame]  # the flagged only; None for the cases

    @classmethod
    def of(cls, test: Callable[[Any, dict[str, Any]], pd.DataFrame], ways: Sequence[str]) -> Flags:
        """So that clean data get any flag in one fit in twenty. `test` takes `by` and options."""
        every = [None, *dict.fromkeys(ways)]
        alpha = 0.05 / len(every)
        layout = {"alpha": alpha, "labels": None, "order": True, "cutoff": alpha}
        return cls(alpha, {by: test(by, layout) for by in every})

    def finding(self, explanation: str = "") -> Finding:
        """All of them as one."""
        counts = [f"{len(table):,} by {by or 'case'}" for by, table in self.tables.items()]
        sentences = [
            f"The outlier test flags {count(len(table), 'case' if by is None else 'group')}"
            f"{'' if by is None else f' of {by}'}: {list_text(table.index)}."
            for by, table in self.tables.items()
            if len(table)
        ]
        remedy = "refit(drop=...) to see whether they matter" if sentences else ""
        evidence = f"flagged: {', '.join(counts)}"
        return Finding("outliers", evidence, remedy, " ".join(sentences) + explanation)


def notes_of(findings: Sequence[Finding]) -> list[str]:
    """A line for each finding that needs attention."""
    return [finding.note for finding in findings if finding.note]


def check_summary(findings: Sequence[Finding]) -> Summary:
    """The result of a fit's ``check()``."""
    rows = [(each.verdict, each.evidence, each.remedy) for each in findings]
    table = pd.DataFrame(rows, [each.name for each in findings], ["verdict", "evidence", "remedy"])
    notes = notes_of(findings)
    header = {"Checks": len(findings), "Need attention": len(notes)}
    return Summary("Checks", header, {"Checks": table}, notes or ["Nothing needs attention."])
