"""The compartment kernel beside SciPy's LSODA on the Ethiopia model, 2011-2020, on one core.

Run from the repository's root: python benchmarks/kernel.py
Times are process CPU time, the least of several rounds. Errors are the worst relative error in the
16 calibration outputs over 100 prior draws, against DOP853 at rtol 1e-12.
"""

import itertools
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import calib
from calib.simulate.compartments.model import in_order

ROOT = Path(__file__).parents[1]
TARGET_RATIO = 300
SETS, COMPARED, ROUNDS = 20_000, 100, 7


def by_scipy(p: dict[str, float], method: str, rtol: float) -> Any:
    """Yearly incidence, then deaths, for 2012-2019 under standard care.

    The equations are plain NumPy. The states of the technology, which stay empty, are left out
    and the linear flows are one matrix product; both favour SciPy.
    """
    S, E, L, D, T, F, Rn, R = range(8)
    within = np.zeros((8, 8))
    for source, target, rate in [
        *((state, None, p["mu"]) for state in (S, E, L, Rn, R)),
        *((D, None, p["mu_n"]), (F, None, p["mu_n"]), (T, None, p["mu_t"])),
        *((E, D, p["p"]), (L, D, p["nu"]), (Rn, D, p["rho_n"]), (R, D, p["rho"])),
        *((E, L, p["omega"]), (Rn, L, 0.5), (R, L, 0.5), (D, Rn, p["tau_n"])),
        *((D, T, p["q"] * p["sigma"]), (F, T, p["q"] * p["sigma_f"])),
        *((T, R, p["tau"]), (T, F, p["f"])),
    ]:
        within[source, source] -= rate
        if target is not None:
            within[target, source] += rate
    counted = np.zeros((2, 8))
    counted[0, [E, L, Rn, R]] = p["p"], p["nu"], p["rho_n"], p["rho"]
    counted[1, [D, F, T]] = p["mu_n"], p["mu_n"], p["mu_t"]
    beta = np.array([0.503 * p["beta1"], p["beta2"]])

    def slopes(_: float, y: Any) -> Any:
        x = y[:16].reshape(8, 2)
        total = x.sum()
        force = beta * x[D].sum() / total
        first, late, cured = force * x[S], p["alpha"] * force * x[L], p["alpha"] * force * x[Rn]
        change = within @ x
        change[S] -= first
        change[L] -= late
        change[Rn] -= cured
        change[E] += first + late + cured
        change[S, 0] += p["pi"] * total
        change[:, 0] -= 0.059 * x[:, 0]
        change[:, 1] += 0.059 * x[:, 0]
        return np.concatenate([change.ravel(), counted @ x.sum(axis=1)])

    people, cases, x = np.array([40_955e3, 50_863e3]), np.array([0.105, 0.895]), np.zeros((8, 2))
    x[E], x[T] = p["recent0"] * people, cases * 95_169
    x[L] = np.array([0.114, 0.886]) * p["ltbi0"] * people.sum() - x[E]
    x[D] = cases * p["prev0"] * 1e-5 * people[1] / 0.895
    x[S] = people - x.sum(axis=0)
    years = np.arange(2012.0, 2021.0)
    path = solve_ivp(slopes, (2011, 2020), [*x.ravel(), 0, 0], method, years, rtol=rtol)
    return np.diff(path.y[16:]).ravel()


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def large_model() -> Any:
    """A synthetic SEIR model of 200 states, with mixing between all of its 50 age groups."""
    model = calib.CompartmentModel(0, 10)
    p, labels = model.parameters, [f"age {i}" for i in range(50)]
    age = model.stratum("age", labels)
    states = [model.state(n, size, by=age) for n, size in zip("SEIR", (1e3, 0, 1, 0), strict=True)]
    share = states[2] / sum(states[1:], states[0])
    contacts = np.random.default_rng(0).uniform(0, 0.04, (50, 50))
    force = p.beta * age.each([(age.each(row) * share).sum() for row in contacts])
    for source, target, rate in zip(states, states[1:], (force, p.onset, p.cure), strict=False):
        model.flow(source, target, rate=rate)
    for state in states:
        for young, old in itertools.pairwise(labels):
            model.flow(state[young], state[old], rate=0.5)
    model.output("cases", model.integral((force * states[0]).sum()))
    return model


def main() -> int:
    model = runpy.run_path(str(ROOT / "models/ethiopia_transmission.py"))["model"]
    draws = calib.read_priors(ROOT / "priors/ethiopia-transmission.csv").sample(SETS, seed=1)
    values = {str(name): column.values for name, column in draws.items()}
    values |= dict.fromkeys(("coverage", "tau_x", "mu_x", "f_x", "rho_x"), np.zeros(SETS))
    solver, keys = model.prepare(
        calib.read_targets(ROOT / "targets/ethiopia-transmission.csv").keys
    )
    sets = np.column_stack(in_order(solver, values))
    stops, places = solver.system.locate(keys)
    print(f"Compiling, numba's own start included: {seconds(lambda: solver.kernel):.1f} s")
    large = large_model().prepare(None)[0]
    print(f"Compiling 200 states with 2,500 contacts: {seconds(lambda: large.kernel):.1f} s")

    rows = [{name: float(column[i]) for name, column in values.items()} for i in range(COMPARED)]
    exact = np.array([by_scipy(row, "DOP853", 1e-12) for row in rows])

    def lsoda() -> Any:
        return np.array([by_scipy(row, "LSODA", 1e-6) for row in rows])

    def fixed(count: int, steps: int) -> Any:
        return solver.at_step(sets[:count], stops, steps)[:, places]

    def error(result: Any) -> float:
        return np.abs(result[:COMPARED] / exact[: len(result)] - 1).max()

    # Equal accuracy: the fewest steps a year at which the kernel's error is no more than LSODA's.
    allowed = error(lsoda())
    steps = next(n for n in range(2, 100, 2) if error(fixed(COMPARED, n)) <= allowed)
    methods: dict[str, tuple[Callable[[], Any], int]] = {
        "LSODA, rtol 1e-6": (lsoda, 1),
        f"kernel, {steps} steps a year": (lambda: fixed(SETS, steps), 1),
        "  in calls of 43 sets": (lambda: fixed(43, steps), 300),
        "checked solve": (lambda: solver.solve(sets, keys)[0].values, 1),
    }
    # Rounds take turns, so that a busy moment on the machine does not fall on one method.
    rounds = [[seconds(*method) for method in methods.values()] for _ in range(ROUNDS)]
    results = [work() for work, _ in methods.values()]
    each = np.min(rounds, axis=0) / [len(result) for result in results]
    print(f"\n{'':24}{'us a run':>10}{'times LSODA':>13}{'worst error':>13}")
    for name, cost, result in zip(methods, each, results, strict=True):
        print(f"{name:24}{cost * 1e6:10.2f}{each[0] / cost:13.0f}{error(result):13.1e}")
    met = each[0] / each[1] >= TARGET_RATIO
    print(f"\n{TARGET_RATIO} times LSODA at equal accuracy: {'met' if met else 'NOT met'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
