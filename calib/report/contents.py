"""The parts of a report, in the order in which they are read."""

from collections.abc import Sequence

from calib.findings import Findings
from calib.report.blocks import Section
from calib.report.sections import (
    decision,
    information,
    inputs,
    matching,
    posterior,
    projection,
    published,
)

_BEFORE_THE_DECISION = (
    posterior.fit_sections,
    matching.sections,
    posterior.parameter_sections,
    projection.sections,
)
_FROM_THE_DECISION = (
    decision.sections,
    information.sections,
    published.sections,
    inputs.sections,
)
_DRAFT = "Draft: this is a quick run, with fewer runs and draws. Do not quote its numbers."
_SYNTHETIC = "Synthetic data: these results illustrate the method, and describe no real people."


def sections(findings: Findings) -> tuple[list[Section], list[Section]]:
    """The sections before the decision, and those from the decision on."""
    before = [section for make in _BEFORE_THE_DECISION for section in make(findings)]
    return before, [section for make in _FROM_THE_DECISION for section in make(findings)]


def answer(parts: tuple[Sequence[Section], Sequence[Section]]) -> list[str]:
    """The decision comes first, since it is what the rest is for."""
    return [sentence for part in reversed(parts) for section in part for sentence in section.answer]


def warnings(findings: Findings) -> list[str]:
    facts = findings.facts
    first = [
        facts.get("stopped"),
        facts.get("draft") and _DRAFT,
        facts.get("synthetic") and _SYNTHETIC,
    ]
    return list(dict.fromkeys([*filter(None, first), *findings.warnings]))


def stamp(findings: Findings) -> str:
    """What every figure and table must say, since each may be copied out alone."""
    marks = {"draft": "Draft", "synthetic": "Synthetic data"}
    return ". ".join(word for fact, word in marks.items() if findings.facts.get(fact))
