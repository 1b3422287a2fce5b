"""What went in: the study's own notes, its priors and targets, and how they were read."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd

from calib.findings import Findings
from calib.report.blocks import Block, Section, Table
from calib.report.wording import exact, interval, label, number, year

_PRIORS = {
    "priors": "The priors, with the distribution fitted to what was given.",
    "decision_priors": "Inputs of the decision, which are not calibrated.",
}


def sections(findings: Findings) -> list[Section]:
    facts, tables = findings.facts, findings.tables
    blocks: list[Block] = [_priors(findings, name) for name in _PRIORS if name in tables]
    if "targets" in tables:
        blocks.append(_targets(findings, tables["targets"]))
    blocks += findings.notes
    runs = (
        f"{facts['simulator_runs']:,} model runs were made. " if facts.get("simulator_runs") else ""
    )
    versions = ", ".join(f"{name} {version}" for name, version in facts.get("versions", {}).items())
    blocks.append(f"{runs}The seed was {facts['seed']}. Software: {versions}.")
    notes = (
        [Section("Assumptions and limits", facts["study_notes"])]
        if facts.get("study_notes")
        else []
    )
    return [*notes, Section("Inputs and reproducibility", blocks)]


def further_sections(findings: Findings, main: Findings) -> list[Section]:
    """What a further analysis does not share with the main one."""
    blocks: list[Block] = list(findings.facts["study_notes"])
    for name in (*_PRIORS, "targets"):
        if (table := findings.tables.get(name)) is None:
            continue
        shared = set(map(tuple, main.tables.get(name, table[:0]).map(repr).to_numpy()))
        own = table[[tuple(row) not in shared for row in table.map(repr).to_numpy()]]
        if len(own):
            part = findings | Findings({name: own})
            shown = _targets(part, own) if name == "targets" else _priors(part, name)
            blocks.append(
                replace(shown, caption=f"{shown.caption} Only what differs from the main analysis.")
            )
    blocks += [note for note in findings.notes if note not in main.notes]
    return [Section("Assumptions and inputs", blocks)] if blocks else []


def _priors(findings: Findings, name: str) -> Table:
    rows = [
        [
            row["parameter"],
            label(findings, row["parameter"]) if row["label"] else "",
            row["given"],
            row["distribution"] if row["sd"] else "",
            interval(row["mean"], row["q2.5"], row["q97.5"]) if row["sd"] else exact(row["value"]),
            row["source"],
        ]
        for row in findings.tables[name].to_dict("records")
    ]
    header = ["Parameter", "Meaning", "Given as", "Distribution", "Mean (95% interval)", "Source"]
    return Table(name, _PRIORS[name], header, rows, folded=len(rows) > 12)


def _targets(findings: Findings, targets: pd.DataFrame) -> Table:
    rows = [
        [
            label(findings, row["output"]),
            year(row["time"]),
            exact(row["value"]),
            f"{number(row['lower'], 4)} to {number(row['upper'], 4)}",
            _error_model(row),
            row["source"],
        ]
        for row in targets.to_dict("records")
    ]
    header = ["Output", "Time", "Value", "Limits of a match", "Likelihood", "Source"]
    return Table("targets", "The targets.", header, rows, folded=len(rows) > 12)


def _error_model(row: Any) -> str:
    details = [
        f"{name} {number(row[column])}"
        for column, name in (("scale", "SD"), ("size", "size"), ("discrepancy", "with discrepancy"))
        if row[column] and not math.isnan(row[column])
    ]
    return ", ".join([row["likelihood"], *details])
