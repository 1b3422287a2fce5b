"""Cost-effectiveness: the answer, the ICER table, the plane and the acceptability curves."""

import math
from typing import Any

import pandas as pd

from calib.findings import Findings
from calib.report.blocks import Block, Section, Table
from calib.report.sections import decision_figures as figures
from calib.report.sections.decision_answer import answer, switches
from calib.report.sections.decision_terms import Terms, capital
from calib.report.wording import exact, interval, number, percent


def sections(findings: Findings) -> list[Section]:
    if "decision" not in findings.facts:
        return []
    terms = Terms.of(findings)
    # With two strategies, or with equal effects, the frontier and pairwise curves add nothing.
    several = len(terms.strategies) > 2 and terms.effects_differ
    chains = terms.facts["chains"]
    error = "allow for autocorrelation within chains" if chains else "take them as independent"
    blocks: list[Block] = [
        switches(terms),
        icer_table(terms, findings.tables["icer"], "icer", "Mean costs and effects"),
        *([figures.frontier(terms)] if several else []),
        _increments(terms),
        figures.plane(terms),
        f"These results rest on {terms.facts['draws']:,} draws. Monte Carlo errors {error}.",
        figures.ceac(terms),
        _acceptability(terms),
        *([figures.pairwise_ceac(terms)] if several else []),
        *([figures.expected_loss(terms)] if terms.effects_differ else []),
        _net_benefit(terms),
    ]
    return [Section("Cost-effectiveness", blocks, answer(terms))]


def icer_table(terms: Terms, table: pd.DataFrame, name: str, subject: str) -> Table:
    digits = {column: _digits_to_tell_apart(table[column]) for column in ("cost", "effect")}
    rows = []
    for row in table.itertuples():
        if row.status == "frontier":
            status = "Cheapest" if math.isnan(row.icer) else f"Frontier, after {row.compared_with}"
        else:
            status = f"{capital(row.status)} by {row.dominated_by}"
        means = [number(getattr(row, column), digits[column]) for column in ("cost", "effect")]
        steps = (row.incremental_cost, row.incremental_effect, row.icer)
        rows.append([row.strategy, *means, *map(number, steps), status])
    header = [
        "Strategy",
        terms.in_money("Cost"),
        capital(terms.outcome.units),
        terms.in_money("Extra cost"),
        capital(terms.outcome.gains),
        terms.in_money(f"ICER per {terms.outcome.gain}"),
        "Status",
    ]
    caption = (
        f"{subject}, cheapest first. Each strategy on the frontier is compared with "
        "the one before it there. A dominated strategy costs no less than another and is no more "
        "effective; an extendedly dominated one is beaten by a mix of two others. "
        f"{capital(terms.outcome.direction)}; the other tables compare with {terms.comparator}."
    )
    return Table(name, caption, header, rows)


def _digits_to_tell_apart(values: pd.Series) -> int:
    """Enough that two digits of the closest difference show, within reason."""
    gaps = values.sort_values().diff()
    if not (gaps > 0).any():
        return 3
    needed = math.log10(values.abs().max()) // 1 - math.log10(gaps[gaps > 0].min()) // 1 + 2
    return int(min(max(needed, 3), 6))


def with_interval(row: Any, column: str) -> str:
    limits = (getattr(row, column + end) for end in ("", "_lower", "_upper"))
    return interval(*limits, error=getattr(row, f"{column}_se", 0.0))


def _increments(terms: Terms) -> Table:
    rows = [
        [
            row.strategy,
            with_interval(row, "incremental_cost"),
            with_interval(row, "incremental_effect"),
            percent(row.probability_cheaper),
            percent(row.probability_more_effective),
            capital(row.quadrant),
        ]
        for row in terms.findings.tables["increments"].itertuples()
        if row.strategy != terms.comparator
    ]
    header = [
        "Strategy",
        terms.in_money("Extra cost"),
        capital(terms.outcome.gains),
        "Cheaper",
        "More effective",
        "On average",
    ]
    caption = (
        "Each strategy against the comparator: means with 95% intervals, and the shares of draws "
        f"in which it is cheaper and more effective. {terms.stated}"
    )
    return Table("increments", caption, header, rows)


def _acceptability(terms: Terms) -> Table:
    rows = []
    for threshold in terms.thresholds:
        pairwise = terms.at("pairwise_ceac", threshold).set_index("strategy")["probability"]
        loss = terms.at("expected_loss", threshold).set_index("strategy")["expected_loss"]
        for row in terms.at("ceac", threshold).itertuples():
            rows.append(
                [
                    exact(threshold),
                    row.strategy,
                    "Yes" if row.optimal else "",
                    percent(row.probability),
                    number(100 * row.se, 2),
                    percent(pairwise.get(row.strategy, math.nan)),
                    number(loss[row.strategy]),
                ]
            )
    header = [
        terms.in_money("Threshold"),
        "Strategy",
        "Best on average",
        "Probability best of all",
        "Monte Carlo error (points)",
        "Probability beats comparator",
        terms.in_money("Expected loss"),
    ]
    caption = f"Acceptability at each threshold. Tied draws are shared equally. {terms.stated}"
    return Table("acceptability", caption, header, rows, folded=len(rows) > 12)


def _net_benefit(terms: Terms) -> Table:
    rows = [
        [
            exact(threshold),
            row.strategy,
            with_interval(row, "nmb"),
            *(
                "" if row.strategy == terms.comparator else with_interval(row, column)
                for column in ("incremental_nmb", "incremental_nhb")
            ),
        ]
        for threshold in terms.thresholds
        for row in terms.at("net_benefit", threshold).itertuples()
    ]
    header = [
        terms.in_money("Threshold"),
        "Strategy",
        terms.in_money("Net monetary benefit"),
        terms.in_money("Gain over comparator"),
        f"Net health gain ({terms.outcome.gains})",
    ]
    caption = f"Net benefit: means with 95% intervals. Higher is better. {terms.stated}"
    return Table("net_benefit", caption, header, rows, folded=True)
