"""The report's section on history matching."""

import pandas as pd

from calib.findings import Findings
from calib.report.blocks import Block, Section, Table
from calib.report.sections import matching_emulators, matching_runs
from calib.report.wording import exact, interval, label, number, percent, series, target_label

_STATUSES = {
    "used": "used",
    "poor": "sat out: predicted poorly",
    "constant": "sat out: the output never varied",
    "met": "not needed: every run met the target",
    "waiting": "left for a later wave",
}
_MOST_NAMES, _MOST_REASONS = 12, 10


def sections(findings: Findings) -> list[Section]:
    if "history_match" not in findings.facts:
        return []
    facts, tables = findings.facts["history_match"], findings.tables
    blocks: list[Block] = []
    if "match_conflict" in tables:
        blocks += [facts["conflict"], _conflict(findings, tables["match_conflict"])]
    blocks += [
        "A run matches when every output is inside its target's limits. After each wave of runs, "
        "emulators of the model rule out the parameter sets that cannot match, and the next wave "
        f"is drawn from the rest. The waves stopped because {facts['stopped_because']}.",
        _waves(tables["waves"]),
        matching_runs.progress(findings),
    ]
    if "match_failures" in tables:
        blocks.append(_failures(tables["match_failures"]))
    if tables["match_outputs"]["median"].notna().any():
        blocks.append(matching_runs.outputs(findings))
    blocks.append(matching_runs.pairs(findings))
    if "match_narrowing" in tables:
        blocks.append(matching_runs.narrowing(findings))
    if len(tables["matches"]):
        blocks.append(_summary(findings))
    result = Section("History matching", blocks, _answer(findings))
    return [result, *_emulators(findings)]


def _answer(findings: Findings) -> list[str]:
    waves, matches = findings.tables["waves"], len(findings.tables["matches"])
    if findings.facts["history_match"]["conflict"] or not matches:
        return []  # The conflict or a warning is already at the top.
    last = waves.iloc[-1]
    earlier = len(findings.tables["match_runs"]) - last["total_runs"]
    also = f" and {exact(earlier)} earlier ones" if earlier else ""
    return [
        f"History matching found {_count(matches, 'run')} inside every target's limits, from "
        f"{exact(last['total_runs'])} runs in {_count(len(waves), 'wave')}{also}. "
        f"The share of the prior not ruled out is {_share(last['volume'])}, and "
        f"{percent(last['yield'])} of the last wave's runs matched."
    ]


def _emulators(findings: Findings) -> list[Section]:
    facts, tables = findings.facts["history_match"], findings.tables
    if not len(tables["match_emulators"]):
        return []
    blocks: list[Block] = []
    if "match_lost" in tables:
        lost = "under 0.01%" if facts["lost"] < 1e-4 else f"about {number(100 * facts['lost'], 1)}%"
        edge = ", or matches at the edge of a failing region" * ("match_failures" in tables)
        blocks += [
            "An emulator that is wrong can rule out a true match. Judged by their errors on runs "
            f"that they had not seen, these emulators lost {lost} of the matches. The estimate "
            f"cannot see a feature of the model that no run came near{edge}.",
            matching_emulators.losses(findings),
            matching_emulators.lattice(findings),
        ]
    if "match_validation" in tables:
        blocks += [matching_emulators.validation(findings), matching_emulators.active(findings)]
    if inactive := [label(findings, name) for name in facts.get("inactive", [])]:
        rest = [f"{len(inactive) - _MOST_NAMES} more"] if len(inactive) > _MOST_NAMES else []
        blocks.append(
            "Inactive, with under 1% of the effect on every emulated target: "
            f"{series([*inactive[:_MOST_NAMES], *rest])}."
        )
    return [Section("Emulators", [*blocks, _verdicts(findings, tables["match_emulators"])])]


def _count(count: int, noun: str) -> str:
    return f"{exact(count)} {noun}{'' if count == 1 else 's'}"


def _share(share: float) -> str:
    return f"1 in {number(1 / share, 2)}" if 0 < share < 1e-3 else percent(share)


def _waves(waves: pd.DataFrame) -> Table:
    counts = {"wave": "Wave", "runs": "Runs", "total_runs": "Runs so far", "matches": "Matches"}
    if (waves["tolerated"] != waves["matches"]).any():
        counts["tolerated"] = "Fit with discrepancy or misses"
    if waves["failed"].any():
        counts["failed"] = "Failed"
    rows = [
        [*(exact(row[name]) for name in counts), percent(row["yield"]), _share(row["volume"])]
        for row in waves.to_dict("records")
    ]
    caption = "The waves. Yield is the share of a wave's runs that match."
    return Table("waves", caption, [*counts.values(), "Yield", "Prior left after it"], rows)


def _conflict(findings: Findings, conflict: pd.DataFrame) -> Table:
    rows = [
        [
            target_label(findings, row.target),
            f"{number(row.lower, 4)} to {number(row.upper, 4)}",
            f"{number(row.lowest_run, 4)} to {number(row.highest_run, 4)}",
            number(row.closest_run, 4),
            exact(row.discrepancy),
        ]
        for row in conflict.itertuples()
    ]
    header = ["Target", "Limits", "All runs", "Closest run", "Discrepancy needed"]
    caption = (
        "The targets that the closest run misses. A discrepancy is an SD in the target's units."
    )
    return Table("match_conflict", caption, header, rows)


def _failures(failures: pd.DataFrame) -> Table:
    rows = [[row.reason, exact(row.runs)] for row in failures.head(_MOST_REASONS).itertuples()]
    caption = "Why runs failed, commonest first. The table match_runs has every run's reason."
    return Table("match_failures", caption, ["Reason", "Runs"], rows)


def _summary(findings: Findings) -> Table:
    rows = [
        [
            label(findings, row["parameter"]),
            number(row["mean"]),
            number(row["sd"]),
            interval(row["median"], row["q2.5"], row["q97.5"]),
        ]
        for row in findings.tables["match_summary"].to_dict("records")
    ]
    caption = "The parameters of the matches. Every match counts alike, so this is no posterior."
    header = ["Parameter", "Mean", "SD", "Median (95% range)"]
    return Table("match_summary", caption, header, rows, folded=True)


def _verdicts(findings: Findings, emulators: pd.DataFrame) -> Table:
    rows = [
        [
            exact(row["wave"]),
            target_label(findings, row["target"]),
            _STATUSES[row["status"]],
            row["transform"] if row["status"] == "used" else "",
            number(row["explained"], 4),
            number(row["widening"]),
        ]
        for row in emulators.to_dict("records")
    ]
    header = ["Wave", "Target", "Emulator", "Transform", "Held-out R\u00b2", "SD widened by"]
    return Table("match_emulators", "Each target's emulator in each wave.", header, rows, True)
