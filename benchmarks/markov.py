"""A PSA of the Sick-Sicker model (workload W3: four strategies, 75 cycles) on one core.

Run from the repository's root: python benchmarks/markov.py
The model is that of Alarid-Escudero et al. (2023), Med Decis Making 43:3. Times are process CPU
time, the least of several rounds, through `calib.run_model` with every row checked. The yardstick
is the usual way to write the model: a loop over draws, with a matrix product for each cycle.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import calib

DRAWS, LOOPED, ROUNDS, CYCLES, DISCOUNT = 10_000, 200, 5, 75, 0.03
TARGET_SECONDS, MOST_GROWTH = 0.15, 12
STRATEGIES = ("standard care", "A", "B", "AB")
PRIORS = {
    "death": "gamma(shape=20, rate=10000)",
    "onset": "gamma(shape=30, rate=200)",
    "recovery": "gamma(shape=60, rate=120)",
    "progression": "gamma(shape=84, rate=800)",
    "ratio_sick": f"lognormal(meanlog={np.log(3)}, sdlog=0.01)",
    "ratio_sicker": f"lognormal(meanlog={np.log(10)}, sdlog=0.02)",
    "ratio_b": f"lognormal(meanlog={np.log(0.6)}, sdlog=0.02)",
    "cost_healthy": "gamma(shape=100, scale=20)",
    "cost_sick": "gamma(shape=177.8, scale=22.5)",
    "cost_sicker": "gamma(shape=225, scale=66.7)",
    "cost_a": "gamma(shape=73.5, scale=163.3)",
    "cost_b": "gamma(shape=86.2, scale=150.8)",
    "utility_healthy": "beta(200, 3)",
    "utility_sick": "beta(130, 45)",
    "utility_sicker": "beta(230, 230)",
    "utility_a": "beta(300, 15)",
}


def rewards(p: Mapping[str, Any], strategy: str) -> dict[str, dict[str, Any]]:
    drugs = p["cost_a"] * ("A" in strategy) + p["cost_b"] * ("B" in strategy)
    costs = p["cost_healthy"], p["cost_sick"] + drugs, p["cost_sicker"] + drugs
    sick = p["utility_a" if "A" in strategy else "utility_sick"]
    values = {"cost": costs, "qalys": (p["utility_healthy"], sick, p["utility_sicker"])}
    return {k: dict(zip(("healthy", "sick", "sicker"), v, strict=True)) for k, v in values.items()}


def rates(p: Mapping[str, Any], strategy: str) -> list[Any]:
    deaths = [p["death"], p["death"] * p["ratio_sick"], p["death"] * p["ratio_sicker"]]
    slowed = p["progression"] * (p["ratio_b"] if "B" in strategy else 1)
    return [*deaths, p["onset"], p["recovery"], slowed]


@calib.cohort_model
def model(p: Mapping[str, Any], strategy: str) -> dict[str, Any]:
    markov, rest = calib.Markov(CYCLES), calib.REST
    dies, dies_sick, dies_sicker, onset, recovers, worsens = map(
        markov.probability, rates(p, strategy)
    )
    if_sick = {"healthy": recovers, "sicker": worsens, "sick": rest}
    transitions = {
        "healthy": {"dead": dies, "survives": (rest, {"sick": onset, "healthy": rest})},
        "sick": {"dead": dies_sick, "survives": (rest, if_sick)},
        "sicker": {"dead": dies_sicker, "sicker": rest},
        "dead": "dead",
    }
    trace = markov.run("healthy", transitions)
    return {name: trace.total(by, discount=DISCOUNT) for name, by in rewards(p, strategy).items()}


def one_draw(p: Mapping[str, float], strategy: str) -> list[float]:
    a, b, c, onset, recovers, worsens = 1 - np.exp(-np.array(rates(p, strategy)))
    matrix = np.array(
        [
            [(1 - a) * (1 - onset), (1 - a) * onset, 0, a],
            [(1 - b) * recovers, (1 - b) * (1 - recovers - worsens), (1 - b) * worsens, b],
            [0, 0, 1 - c, c],
            [0, 0, 0, 1],
        ]
    )
    trace = np.zeros((CYCLES + 1, 4))
    trace[0, 0] = 1
    for cycle in range(CYCLES):
        trace[cycle + 1] = trace[cycle] @ matrix
    years = np.trapezoid(trace.T * (1 + DISCOUNT) ** -np.arange(CYCLES + 1.0))[:3]
    return [years @ list(by.values()) for by in rewards(p, strategy).values()]


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> int:
    priors = calib.read_priors(pd.DataFrame(PRIORS.items(), columns=["name", "distribution"]))
    many = priors.sample(10 * DRAWS, seed=1)
    few = many.isel(draw=slice(DRAWS))
    rows: Any = few.to_dataframe()[:LOOPED].to_dict("records")

    def psa(draws: Any) -> Any:
        return np.array(
            [calib.run_model(model, draws, strategy=s).to_dataarray() for s in STRATEGIES]
        )

    def looped() -> Any:
        return np.array([np.transpose([one_draw(row, s) for row in rows]) for s in STRATEGIES])

    methods = {
        "a loop over draws": (looped, LOOPED),
        "calib": (lambda: psa(few), DRAWS),
        "calib, ten times the draws": (lambda: psa(many), 10 * DRAWS),
    }
    error = np.abs(psa(few)[..., :LOOPED] / looped() - 1).max()
    # Rounds take turns, so that a busy moment on the machine does not fall on one method.
    best = np.min([[seconds(work) for work, _ in methods.values()] for _ in range(ROUNDS)], axis=0)
    print(f"{'':28}{'draws':>9}{'CPU s':>9}{'times the loop':>16}{'peak MB':>9}")
    for (name, (work, count)), spent in zip(methods.items(), best, strict=True):
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        ratio = best[0] / LOOPED * count / spent
        print(f"{name:28}{count:9,}{spent:9.3f}{ratio:16.0f}{peak:9.0f}")
    growth = best[2] / best[1]
    met = best[1] <= TARGET_SECONDS and growth <= MOST_GROWTH and error < 1e-12
    print(f"\nWorst relative difference from the loop: {error:.1e}")
    print(f"Ten times the draws take {growth:.1f} times as long")
    print(f"{TARGET_SECONDS} CPU s for {DRAWS:,} draws, and linear: {'met' if met else 'NOT met'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
