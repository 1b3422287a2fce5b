"""The Ethiopia diagnostics study against a separate implementation of the same assumptions."""

import runpy
from pathlib import Path

import pytest

import calib

ROOT = Path(__file__).parents[2]
STRATEGIES = ["smear", "TB-LAMP", "Truenat", "Xpert", "CXR+Xpert"]
CLOSE = 1e-3


@pytest.fixture(scope="module")
def finished():
    return {}


@pytest.fixture
def tables(finished, tmp_path, no_figures):
    """Each variant's tables, from one run of the whole study."""
    if not finished:
        results = calib.run(ROOT / "reports/ethiopia-diagnostics.toml", tmp_path, workers=1)
        finished["reference"] = results.tables
        finished["replication"] = results.further["Replication"].tables
    return finished


def by_strategy(table, scenario="base case"):
    return table[table["scenario"] == scenario].set_index("strategy").loc[STRATEGIES]


@pytest.mark.parametrize(
    ("variant", "costs", "last_dalys", "icers"),
    [
        (
            "reference",
            [44.72, 67.57, 74.28, 76.02, 69.96],
            7.1582,
            ["frontier", "extendedly dominated", "dominated", "dominated", 28.3],
        ),
        (
            "replication",
            [124.94, 336.30, 399.04, 398.90, 498.77],
            7.1162,
            ["frontier", 300.6, "dominated", 341.5, 2136.0],
        ),
    ],
)
def test_the_base_case_and_its_frontier(tables, variant, costs, last_dalys, icers):
    rows = by_strategy(tables[variant]["base_case"])
    dalys = [8.0494, 7.3462, 7.2003, 7.1629, last_dalys]
    assert list(rows["cost"]) == pytest.approx(costs, abs=0.005)
    assert list(rows["effect"]) == pytest.approx(dalys, abs=0.00005)
    found = rows["icer"].astype(object).where(rows["icer"].notna(), rows["status"])
    assert list(found) == pytest.approx(icers, abs=0.05)
    many = by_strategy(tables[variant]["base_case"], "10,000 people")
    assert list(many["cost"] / 10_000) == pytest.approx(costs, rel=CLOSE)
    assert list(many["effect"] / 10_000) == pytest.approx(dalys, rel=CLOSE)


@pytest.mark.parametrize(
    ("variant", "shares"), [("reference", [0, 1, 38, 25, 35]), ("replication", [0, 13, 29, 48, 10])]
)
def test_acceptability(tables, variant, shares):
    rows = tables[variant]["ceac"].query("threshold == 856").set_index("strategy")
    assert list(100 * rows.loc[STRATEGIES, "probability"]) == pytest.approx(shares, abs=2.5)


@pytest.mark.parametrize(
    ("variant", "strategy", "base", "bars", "rounding"),
    [
        (
            "replication",
            "TB-LAMP",
            300.6,
            {"se_smear": [212, 561], "c_lamp": [160, 471], "prev": [436, 224]},
            0.5,
        ),
        (
            "replication",
            "Xpert",
            309.0,
            {"c_xpert": [-35, 1050], "se_smear": [231, 486.46], "prev": [445, 232]},
            0.5,
        ),
        (
            "reference",
            "Xpert",
            35.3,
            {"c_xpert": [21.6, 64.8], "sp_smear": [9.3, 45.9], "selfcure": [30.8, 42.4]},
            0.05,
        ),
    ],
)
def test_the_widest_bars_of_the_tornado(tables, variant, strategy, base, bars, rounding):
    rows = tables[variant]["tornado"].query("strategy == @strategy").head(3).set_index("parameter")
    assert list(rows.index) == list(bars)
    assert rows["at_base"].iloc[0] == pytest.approx(base, abs=0.05)
    for name, ends in bars.items():
        assert list(rows.loc[name, ["at_low", "at_high"]]) == pytest.approx(ends, abs=rounding)


def test_the_summary_is_true(tables):
    """Only the two switches together move the choice to the paper's."""
    best = {
        variant: tables[variant]["scenarios"].query("threshold == 856 and optimal")["strategy"]
        for variant in tables
    }
    assert list(best["reference"]) == ["CXR+Xpert"] * 4
    assert set(best["replication"]) == {"Xpert"}
    gaps = tables["replication"]["published_comparison"].groupby("name")["relative_difference"]
    assert list(100 * gaps.get_group("ICER")) == pytest.approx([10, 24, 28], abs=0.5)
    assert min(gaps.min()[["cost", "dalys"]]) > 0


def test_the_inputs_give_the_stated_checks():
    source = runpy.run_path(str(ROOT / "models/ethiopia_diagnostics.py"))
    base = calib.read_priors(ROOT / "priors/ethiopia-diagnostics.csv").base_case
    checks = {"smear": [0.1168, 0.7148, 0.0945], "Xpert": [0.1553, 0.9464, 0.0237]}
    for name, values in checks.items():
        test = source["diagnostic"](base, name)
        found = [test.positive(0.167), test.ppv(0.167), 1 - test.npv(0.167)]
        assert found == pytest.approx(values, abs=0.00005)
    without_tb = base | {"prev": 0, "foi": 0, "discount": [0, 0.03]}
    years = calib.run_model(source["model"], without_tb, strategy="smear")["life_years"]
    assert list(years.values) == pytest.approx([55.74, 26.26], abs=0.005)
    to_85 = calib.run_model(source["model"], base | {"horizon": 70}, strategy="smear")
    assert float(to_85["dalys"]) == pytest.approx(6.60, abs=0.005)
    faster = base | {"fast": 0.14, "yearly_testing": 1, "both_tests": 1}
    runs = {s: calib.run_model(source["model"], faster, strategy=s) for s in STRATEGIES}
    costs, dalys = ({s: float(runs[s][name]) for s in runs} for name in ("cost", "dalys"))
    icers = calib.icer_table(costs, dalys, effect="dalys")["icer"].dropna()
    assert list(icers) == pytest.approx([273.7, 314.3, 1921.7], abs=0.05)
