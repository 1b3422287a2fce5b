"""When nothing can match: which targets are at odds, and what would reconcile them."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.emulation.process import Array
from calib.errors import listing
from calib.inputs.targets import MATCH_SDS, Targets
from calib.matching.history import History
from calib.matching.region import CUTOFF, Region
from calib.matching.sampling import descend

_POPULATION = 400
_FAR = 1e6


@dataclass(frozen=True)
class Conflict:
    """`table` has a row for each target that needs more discrepancy."""

    message: str
    table: pd.DataFrame


def _distance(outputs: Array, targets: Targets, misses: int) -> Array:
    """The sum of squared excesses beyond the limits, in widths of the limits.

    Where this is least, the targets still missed are just those that pull against each other.
    """
    lower, upper = targets.tolerated
    excess = np.maximum(np.maximum(lower - outputs, outputs - upper), 0) / (upper - lower)
    squares = np.sort(np.minimum(excess, 1e100) ** 2, axis=1)
    return np.asarray(squares[:, : len(targets) - misses].sum(axis=1))


def closest_design(
    region: Region, targets: Targets, start: Array, count: int, rng: np.random.Generator
) -> Array:
    """Sets that put an empty region to the test, from near the best compromise out to `start`.

    `start` fills the last region that was not empty.
    """
    latest = {constraint.target: constraint for constraint in region.constraints}
    trusted = region.up_to(region.waves[-1] - 1)

    def score(unit: Array, ceiling: float) -> Array:
        inputs = region.inputs(unit)
        outputs = np.tile(targets.column("value"), (len(unit), 1))
        for target, constraint in latest.items():
            mean = constraint.emulator.predict(inputs, (-np.inf, np.inf))[0]
            with np.errstate(over="ignore"):
                outputs[:, target] = constraint.emulator.transform.inverse(mean)
        # The latest emulators know nothing of what earlier waves ruled out.
        unknown = ~trusted.contains(unit)
        if region.failures is not None:
            unknown |= region.failures.implausibility(inputs) > CUTOFF
        return np.sqrt(_distance(outputs, targets, region.misses)) + _FAR * unknown

    best = descend(score, start, 0.0, _POPULATION, rng)[0]
    best = best[np.resize(np.argsort(score(best, np.inf)), count)]
    towards = start[rng.integers(len(start), size=count)]
    return best + np.linspace(0, 1, count)[:, None] ** 3 * (towards - best)


def explain_conflict(history: History, targets: Targets, misses: int, cause: str) -> Conflict:
    """Name the targets that the closest real run misses, and the discrepancy that admits it."""
    outputs = history.outputs[history.succeeded]
    closest = outputs[_distance(outputs, targets, misses).argmin()]
    lower, upper = targets.tolerated
    excess = np.maximum(lower - closest, closest - upper) / (upper - lower)
    rows = []
    for j in np.sort(np.argsort(-excess, kind="stable")[misses : (excess > 0).sum()]):
        target, label = targets.rows[j], targets.labels[j]
        limit = target.upper if closest[j] > target.value else target.lower
        beyond = abs(closest[j] - target.value), abs(limit - target.value)
        needed = _round_up(math.sqrt(beyond[0] - beyond[1]) * math.sqrt(sum(beyond)) / MATCH_SDS)
        low, high = outputs[:, j].min(), outputs[:, j].max()
        rows.append([label, target.lower, target.upper, closest[j], low, high, needed])
    columns = [
        "target",
        "lower",
        "upper",
        "closest_run",
        "lowest_run",
        "highest_run",
        "discrepancy",
    ]
    together = "cannot be met" if len(rows) == 1 else "cannot be met together"
    names = listing(row[0] for row in rows)
    amounts = listing(f"{row[-1]:g} on {row[0]}" for row in rows)
    message = [
        f"No parameter set can match: {cause}.",
        f"The conflict is in {names}, which {together} under these priors.",
        *never_reached(history, targets),
        f"A discrepancy of {amounts} would admit the closest run.",
        "Check these targets and their units, widen the priors, or put those amounts in the "
        "targets' discrepancy column if the model can be that far from the truth.",
    ]
    return Conflict(" ".join(message), pd.DataFrame(rows, columns=columns))


def never_reached(history: History, targets: Targets) -> list[str]:
    """A sentence on each of the first few targets that every run fell to one side of."""
    outputs = history.outputs[history.succeeded]
    lower, upper = targets.tolerated
    low, high = outputs.min(axis=0), outputs.max(axis=0)
    sentences = []
    for j in np.flatnonzero((high < lower) | (low > upper))[:3]:
        span = f"{low[j]:.4g}" if low[j] == high[j] else f"{low[j]:.4g} to {high[j]:.4g}"
        limits = f"{targets.rows[j].lower:.4g} to {targets.rows[j].upper:.4g}"
        sentences.append(f"No run reached {targets.labels[j]}: all gave {span}, against {limits}.")
    return sentences


def never_varied(history: History, targets: Targets) -> int:
    """How many outputs were the same in every run, and outside their limits."""
    outputs = history.outputs[history.succeeded]
    lower, upper = targets.tolerated
    same = np.ptp(outputs, axis=0) <= 1e-12 * np.abs(outputs).max(axis=0)
    return int((same & ((outputs[0] < lower) | (outputs[0] > upper))).sum())


def _round_up(amount: float) -> float:
    """To two figures, so that the amount as printed is enough."""
    step = 10.0 ** (math.floor(math.log10(amount)) - 1)
    return float(f"{(math.floor(amount / step) + 1) * step:.3g}")
