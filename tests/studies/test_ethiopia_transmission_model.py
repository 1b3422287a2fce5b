"""The Ethiopia model against reference values from two separately written solvers."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calib
from calib.simulate.problem import Strategy

ROOT = Path(__file__).parents[2]
YEARS = range(2023, 2036)
REFERENCE = dict(  # noqa: C408
    pi=0.0341, mu=0.0077, beta1=11.057, beta2=10.584, omega=0.767, p=0.107, nu=0.00081,
    tau_n=0.196, tau=0.927, mu_n=0.186, mu_t=0.031, sigma=0.836, q=0.953, sigma_f=0.252, f=0.019,
    alpha=0.18, rho_n=0.02, rho=0.018, prev0=277, recent0=0.012, ltbi0=0.22,
)  # fmt: skip
YEARLY = {
    2011: (133006, 29249.4), 2012: (125178, 25636.3), 2013: (115786, 23353.8),
    2014: (107808, 21572.2), 2015: (101372, 20125.0), 2016: (96246.1, 18947.9),
    2017: (92198.2, 17996.9), 2018: (89038.4, 17235.8), 2019: (86614.3, 16634.7),
    2020: (84803.3, 16168.3), 2023: (82143.0, 15384.4), 2025: (82037.6, 15233.3),
    2030: (85346.8, 15644.3), 2035: (91774.4, 16725.8),
}  # fmt: skip


@pytest.fixture(scope="module")
def model():
    """The study's model, with its states and background deaths as further outputs."""
    names = runpy.run_path(str(ROOT / "models/ethiopia_transmission.py"))
    model, p = names["model"], names["p"]
    for state in "SELDT":
        model.output(state, names[state])
    background = p.mu * sum(names[state] for state in ("S", "E", "L", "Rn", "R", "Rx")).sum()
    model.output("other_deaths", model.integral(background))
    model.output("births", model.integral(p.pi * names["N"]))
    return model


@pytest.fixture(scope="module")
def draws():
    sample = calib.read_priors(ROOT / "priors/ethiopia-transmission.csv").sample(50, seed=1)
    return {name: column.values for name, column in sample.items()}


def arm(suffix, coverage):
    """Without a suffix, the technology has the rates and costs of standard care."""
    rates = {"tau_x": "tau", "mu_x": "mu" if suffix else "mu_t", "f_x": "f", "rho_x": "rho"}
    costs = {f"cost_{end}_x": f"cost_{end}" for end in ("completed", "died", "lost")}
    settings = {name: given + suffix for name, given in (rates | costs).items()}
    return Strategy("arm", {"coverage": coverage, **settings})


def run(model, strategy, values):
    arms = calib.read_priors(ROOT / "priors/ethiopia-transmission-arms.csv").base_case
    runs = model.run_batch(strategy.batch(arms | values, np.arange(np.size(values["pi"]))))
    assert not runs.failures
    assert not runs.notes
    return dict(zip(runs.keys, runs.values.T, strict=True))


def series(outputs, name, years):
    return np.array([outputs[name, year] for year in years])


def test_yearly_outputs(model):
    out = run(model, arm("", 0), REFERENCE)
    found = np.hstack([series(out, name, YEARLY) for name in ("incidence", "deaths")])
    assert_allclose(found, list(YEARLY.values()), rtol=1e-5)
    assert_allclose(series(out, "population", (2021, 2036)).T, [[1.19335e8, 1.77046e8]], rtol=1e-5)
    names = ("completed", "died_on_treatment", "lost", "years_on_treatment")
    assert_allclose([out[n, 2023][0] for n in names], [54396.9, 1819.10, 1114.93, 58680.6], 1e-5)
    assert_allclose(out["cost_per_case", 2023], 2.62778e7 / 82143.0, rtol=1e-5)


def test_starting_states(model):
    out = run(model, arm("", 0), REFERENCE)
    assert_allclose(
        [[out[f"{state}[{age}]", 2011][0] for state in "SELDT"] for age in ("child", "adult")],
        [
            [38625682.76, 491460, 1811335.44, 16529.05, 9992.745],
            [32739768.67, 610356, 17286808.56, 140890.51, 85176.255],
        ],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("suffix", "coverage", "expected"),
    [
        ("", 0, (2.62778e7, 2.88945e8, 6.79975e6, 1.10969e6, 204206, 14582.9)),
        ("_pillbox", 1, (1.31687e7, 1.44036e8, 6.72719e6, 1.11282e6, 201977, 7612.44)),
        ("_pillbox", 0.5, (1.97225e7, 2.16431e8, 6.76344e6, 1.11126e6, 203091, 11094.8)),
        ("_label", 1, (1.18117e7, 1.28904e8, 6.88799e6, 1.11252e6, 206855, 4554.57)),
    ],
)
def test_arms(model, suffix, coverage, expected):
    out = run(model, arm(suffix, coverage), REFERENCE)
    discount = 1.03 ** -np.arange(len(YEARS))
    found = [
        out["cost", 2023],
        *(discount @ series(out, name, YEARS) for name in ("cost", "dalys")),
        *(series(out, name, YEARS).sum(axis=0) for name in ("incidence", "deaths", "lost")),
    ]
    assert_allclose(np.ravel(found), expected, rtol=1e-5)


def test_the_population_changes_by_births_less_deaths(model, draws):
    out, years = run(model, arm("_label", 0.7), draws), range(2011, 2036)
    born, tb, other = (series(out, name, years) for name in ("births", "deaths", "other_deaths"))
    change = np.diff(series(out, "population", range(2011, 2037)), axis=0)
    assert_allclose(change, born - tb - other, rtol=1e-11)


@pytest.mark.parametrize("coverage", [0.3, 1])
def test_an_arm_with_standard_rates_has_standard_outputs(model, draws, coverage):
    standard, same = run(model, arm("", 0), draws), run(model, arm("", coverage), draws)
    for name in ("incidence", "deaths", "lost", "dalys", "cost", "population"):
        assert_allclose(series(same, name, YEARS), series(standard, name, YEARS), rtol=2e-6)


def test_the_technology_changes_nothing_before_its_roll_out(model, draws):
    standard, pillbox = run(model, arm("", 0), draws), run(model, arm("_pillbox", 1), draws)
    assert_allclose(pillbox["cost", 2022], standard["cost", 2022], rtol=2e-6)
    assert (pillbox["T[adult]", 2023] == 0).all()


def test_the_share_of_the_prior_that_matches(model):
    """Brute force with 4,000,000 draws gave 12.89%."""
    targets, count = calib.read_targets(ROOT / "targets/ethiopia-transmission.csv"), 40_000
    sample = calib.read_priors(ROOT / "priors/ethiopia-transmission.csv").sample(count, seed=0)
    values = {name: column.values for name, column in sample.items()}
    unused = dict.fromkeys(("coverage", "tau_x", "mu_x", "f_x", "rho_x"), 0.0)
    runs = model.run_batch(Strategy(None, unused).batch(values, np.arange(count), targets.keys))
    error = np.sqrt(0.1289 * (1 - 0.1289) / count)
    assert targets.match(runs.values).mean() == pytest.approx(0.1289, abs=3 * error)
