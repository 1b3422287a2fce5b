"""A study's own figures beside published ones, disagreements included."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import InputError, listing
from calib.findings import Findings
from calib.inputs.keys import Key, key_at
from calib.study.economics import require_known
from calib.study.plan import Plan

R_SQUARED = "R-squared"
_OURS = ["q2.5", "median", "q97.5"]
_CALIBRATED = {
    "posterior": ("posterior", "posterior_fit"),
    "matches": ("match_summary", "match_fit"),
}


def published_outputs(plan: Plan) -> list[str]:
    """The names in the published table that can only be outputs of the model."""
    names = [] if plan.published is None else plan.published["name"]
    return [name for name in dict.fromkeys(names) if name not in _calibration_names(plan)]


def _calibration_names(plan: Plan) -> list[str]:
    return [*plan.priors.uncertain, R_SQUARED] if plan.calibrates else []


def check_published(plan: Plan, keys: Sequence[Key]) -> None:
    """Refuse a figure that the study will not produce. `keys` are the decision's outputs."""
    economics, calibrated = plan.economics, _calibration_names(plan)
    for row in () if plan.published is None else plan.published.itertuples():
        place = str(row.place)
        require_known([str(row.name)], [*calibrated, *dict(keys)], "figure named", place)
        if row.name in calibrated or economics is None:
            continue
        strategies = [str(strategy.name) for strategy in economics.strategies]
        require_known([str(row.strategy)], strategies, "strategy", place)
        key, uptake = (
            key_at(str(row.name), row.time),
            economics.decision and economics.decision.uptake,
        )
        if key[1] is not None and key not in keys:
            raise InputError(place, "the model gives no value at this time", "Correct the time.")
        if not np.isnan(row.uptake) and not (
            uptake
            and row.uptake in uptake.shares
            and key == (economics.valuation.cost, uptake.year)
            and row.strategy != economics.comparator.name
        ):
            shares = listing(uptake.shares) if uptake else "none"
            raise InputError(
                place,
                "the uptake table has no such figure",
                f"Match the year and shares of [decision.uptake] (shares: {shares}).",
            )


def compare(plan: Plan, findings: Findings) -> Findings:
    """`inside`: the published value lies in our 95% interval. `width_ratio`: ours over theirs."""
    if plan.published is None:
        return Findings()
    calibrated = _calibration_names(plan)
    rows = []
    for figure in plan.published.drop(columns="place").to_dict("records"):
        ours = _calibrated if figure["name"] in calibrated else _projected
        rows += [figure | found for found in ours(figure, findings)]
    if not rows:
        return Findings()
    table = pd.DataFrame(rows)
    inside = table["value"].between(table["q2.5"], table["q97.5"])
    table["inside"] = inside.astype(float).where(table["q2.5"].notna())
    table["width_ratio"] = (table["q97.5"] - table["q2.5"]) / (table["upper"] - table["lower"])
    return Findings({"published_comparison": table})


def _calibrated(figure: Any, findings: Findings) -> Iterator[dict[str, Any]]:
    for basis, (summary, fit) in _CALIBRATED.items():
        table = findings.tables.get(fit if figure["name"] == R_SQUARED else summary)
        if table is None or table["median"].isna().all():
            continue
        if figure["name"] == R_SQUARED:
            values = findings.tables["targets"]["value"].to_numpy()
            misfit = ((table["median"].to_numpy() - values) ** 2).sum()
            explained = 1 - misfit / ((values - values.mean()) ** 2).sum()
            yield {"basis": basis, "q2.5": np.nan, "median": explained, "q97.5": np.nan}
        else:
            yield {"basis": basis} | table.set_index("parameter").loc[
                figure["name"], _OURS
            ].to_dict()


def _projected(figure: Any, findings: Findings) -> Iterator[dict[str, Any]]:
    given = [column for column in ("time", "uptake") if not np.isnan(figure[column])]
    table = findings.tables[
        "uptake" if "uptake" in given else "projections" if given else "averted"
    ]
    chosen = (table["output"] == figure["name"]) & (table["strategy"] == figure["strategy"])
    for column in given:
        chosen &= np.isclose(table[column], figure[column], rtol=1e-12)
    yield from table.loc[chosen, ["basis", *_OURS]].to_dict("records")
