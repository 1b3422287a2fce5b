"""Net health benefit by wealth group, and its worth to someone who dislikes inequality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from calib.decision.precision import Floats


@dataclass(frozen=True)
class Society:
    """By group: its share of the people, its share of the health that spending displaces, and
    each member's lifetime health under the comparator."""

    people: Floats
    opportunity_cost: Floats
    health: Floats | None


def equivalent(health: Floats, people: Floats, index: str, aversion: float) -> Floats:
    """The equally distributed equivalent of health, whose last axis is the groups.

    Atkinson's index is Kolm's on the logarithms, and is NaN unless all health is positive.
    """
    if aversion == 0:
        return health @ people
    if index == "kolm":
        return -logsumexp(-aversion * health, b=people, axis=-1) / aversion
    logs = np.log(np.where(health > 0, health, np.nan))
    return np.exp(equivalent(logs, people, "kolm", aversion - 1))


def _summary(name: str, draws: Floats) -> dict[str, float]:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {name: draws.mean(), f"{name}_lower": lower, f"{name}_upper": upper}


def distribute(
    extra_cost: xr.DataArray,
    gain: xr.DataArray,
    society: Society,
    thresholds: Sequence[float],
    aversions: Mapping[str, Sequence[float]],
) -> dict[str, pd.DataFrame]:
    """From draws of each strategy's increments per person, by `strategy` and `group`.

    `equity_benefit` is each group's net health benefit. `equity_weighted`, which needs the groups'
    health, is the rise in the equally distributed equivalent; `equity_impact` is its excess over
    the plain net health benefit.
    """
    groups, by_group, weighted = list(gain["group"].values), [], []
    for strategy in gain["strategy"].values:
        cost, health = (
            x.sel(strategy=strategy, group=groups)
            .transpose(..., "group")
            .values.reshape(-1, len(groups))
            for x in (extra_cost, gain)
        )
        for threshold in thresholds:
            displaced = (cost @ society.people / threshold)[:, None]
            net = health - displaced * society.opportunity_cost / society.people
            keys = {"threshold": threshold, "strategy": str(strategy)}
            by_group += [
                keys
                | {"group": str(group), "share": society.people[g]}
                | _summary("nhb", net[:, g])
                for g, group in enumerate(groups)
            ]
            if society.health is None:
                continue
            plain = net @ society.people
            for index, levels in aversions.items():
                for aversion in levels:
                    before = equivalent(society.health, society.people, index, aversion)
                    after = equivalent(society.health + net, society.people, index, aversion)
                    rise = after - before if aversion else plain
                    positive = np.nan if np.isnan(rise).any() else np.mean(rise > 0)
                    weighted.append(
                        keys
                        | {"index": index, "aversion": aversion}
                        | _summary("nhb", plain)
                        | _summary("weighted_nhb", rise)
                        | _summary("equity_impact", rise - plain)
                        | {"probability_positive": positive}
                    )
    tables = {"equity_benefit": by_group, "equity_weighted": weighted}
    return {name: pd.DataFrame(rows) for name, rows in tables.items() if rows}
