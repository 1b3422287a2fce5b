"""A trial: who was in it and what was seen, before the model and the decision."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from calib.findings import Findings
from calib.report.blocks import Block, Section, Table
from calib.report.sections import equity, trial_model, trial_variations
from calib.report.sections.decision_terms import Terms, capital
from calib.report.wording import exact, label, number, percent


def sections(findings: Findings) -> list[Section]:
    if "trial" not in findings.facts:
        return []
    terms = Terms.of(findings)
    return [Section("The trial", list(_people(terms))), trial_model.section(terms)]


def later_sections(findings: Findings) -> list[Section]:
    if "trial" not in findings.facts:
        return []
    terms = Terms.of(findings)
    parts = {
        "Cost per event averted": trial_variations.averted(terms),
        "Equity": equity.blocks(terms),
        "Subgroups": trial_variations.subgroups(terms),
        "Sensitivity analyses": trial_variations.sensitivity(terms),
    }
    return [Section(title, blocks) for title, blocks in parts.items() if blocks]


def _across_arms(
    table: pd.DataFrame, keys: list[str], name: Callable[[Any], str], cell: Callable[[Any], str]
) -> list[list[str]]:
    """A row for each set of keys and a column for each arm, which the table lists in order."""
    groups = (rows.to_dict("records") for _, rows in table.groupby(keys, sort=False))
    return [[name(rows[0]), *map(cell, rows)] for rows in groups]


def _mean_and_sd(row: Any) -> str:
    return f"{number(row['mean'])} ({number(row['sd'])})"


def _people(terms: Terms) -> Iterator[Block]:
    tables, facts = terms.findings.tables, terms.findings.facts["trial"]
    where = ""
    if facts["clusters"]:
        unit = "randomised clusters" if facts["cluster_randomised"] else "sites"
        where = f" in {facts['clusters']:,} {unit}"
    yield f"The main analysis is by intention to treat, with {facts['people']:,} people{where}."
    rows = _across_arms(
        tables["trial_flow"],
        ["order"],
        lambda row: capital(": ".join(filter(None, [row["step"], row["reason"]]))),
        lambda row: exact(row["count"]),
    )
    caption = (
        "People at each step. Each is counted under the first reason for exclusion that applies. "
        "Missing outcomes are counted in the intention-to-treat population, before imputation."
    )
    yield Table("trial_flow", caption, ["", *terms.strategies], rows)
    if "trial_baseline" in tables:
        yield _baseline(terms)
    if "trial_missing" in tables:
        rows = [
            [row.column, f"{row.missing:,} of {row.people:,}", capital(row.handling)]
            for row in tables["trial_missing"].itertuples()
        ]
        header = ["Column", "Missing", "Handling"]
        yield Table("trial_missing", "Gaps in the records, and what was done.", header, rows)
    yield _outcomes(terms)


def _baseline(terms: Terms) -> Table:
    def name(row: Any) -> str:
        level = "" if row["level"] in ("", "yes") else f": {row['level']}"
        return label(terms.findings, row["characteristic"]) + level

    def cell(row: Any) -> str:
        return f"{row['count']:,} ({percent(row['share'])})" if row["level"] else _mean_and_sd(row)

    table = terms.findings.tables["trial_baseline"]
    rows = _across_arms(table, ["characteristic", "level"], name, cell)
    caption = "The intention-to-treat population at baseline: mean (SD), or number (share)."
    return Table("trial_baseline", caption, ["", *terms.strategies], rows)


def _outcomes(terms: Terms) -> Table:
    facts = terms.findings.facts["trial"]

    def name(row: Any) -> str:
        named = {"cost": "Total cost", "effect": terms.outcome.units}
        own = named.get(row["kind"], row["quantity"])
        return f"All {own} costs" if row["kind"] == "payer" else capital(own)

    def cell(row: Any) -> str:
        return percent(row["mean"]) if row["kind"] == "event" else _mean_and_sd(row)

    rows = _across_arms(terms.findings.tables["trial_outcomes"], ["kind", "quantity"], name, cell)
    basis = "among those for whom each is known"
    if facts["imputed_sets"] > 1:
        basis = f"averaged over {facts['imputed_sets']} imputed data sets"
    caption = (
        f"{terms.in_money('Costs')} and outcomes per person, before any model: mean (SD), {basis}."
    )
    if any(rates := facts["discount"]):
        costs, health = (exact(100 * rate) for rate in rates)
        caption += f" Costs are discounted at {costs}% a year, and health at {health}%."
    return Table("trial_outcomes", caption, ["", *terms.strategies], rows)
