"""The Brazil study against a separate implementation of the same assumptions."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import calib

ROOT = Path(__file__).parents[2]
SOURCE = runpy.run_path(str(ROOT / "models/brazil_digital_support.py"))
ACTIVE = ["DOT", "VOT", "Wisepill", "99DOTS"]
LATENT = ["self-administered", "SMS", "99DOTS", "Wisepill", "VOT"]
CENT = 0.00501


@pytest.fixture(scope="module")
def base():
    tables = ("brazil-digital-support.csv", "brazil-digital-support-latent.csv")
    first, second = (calib.read_priors(ROOT / "priors" / name).base_case for name in tables)
    return first | second


@pytest.fixture(scope="module")
def finished():
    return {}


@pytest.fixture
def tables(finished, tmp_path, no_figures):
    """Each cohort's tables, from one run of the whole study."""
    if not finished:
        results = calib.run(ROOT / "reports/brazil-digital-support.toml", tmp_path, workers=1)
        parts = [results, *results.further.values()]
        names = ("ds", "mdr", "contacts", "general")
        finished.update(zip(names, (part.tables for part in parts), strict=True))
    return finished


def by_strategy(table, strategies, scenario="base case"):
    return table[table["scenario"] == scenario].set_index("strategy").loc[strategies]


def test_costs_are_built_from_their_ingredients(base):
    active, latent = (
        ["ds", "ds extended", "mdr", "mdr extended"],
        ["isoniazid", "isoniazid stopped"],
    )
    system, patient = np.transpose([SOURCE["treatment"](base, "DOT", name)[:2] for name in active])
    assert system == pytest.approx([796.12, 1077.56, 9965.74, 13150.96], abs=CENT)
    assert patient == pytest.approx([298.87, 505.16, 813.23, 1225.81], abs=CENT)
    patient = [SOURCE["treatment"](base, "VOT", name)[1] for name in active]
    assert patient == pytest.approx([140.26, 267.12, 336.92, 590.65], abs=CENT)
    costs = np.ravel([SOURCE["prevention"](base, LATENT[0], name)[:2] for name in latent])
    assert costs == pytest.approx([52.70, 147.50, 20.73, 49.17], abs=CENT)
    courses = [*((name, "active") for name in active), *((name, "latent") for name in latent)]
    for strategy, expected in {
        "Wisepill": [35.61, 39.41, 50.81, 58.41, 37.89, 30.29],
        "99DOTS": [7.49, 10.00, 17.55, 22.56, 8.48, 3.47],
        "VOT": [172.32, 210.49, 401.35, 477.69, 342.72, 151.87],
        "SMS": [6.42, 4.59],
    }.items():
        found = [
            SOURCE["support"](base, strategy, SOURCE["COURSES"].loc[name], kind)
            for name, kind in courses[-len(expected) :]
        ]
        assert found == pytest.approx(expected, abs=CENT)
    tree = SOURCE["ActiveTb"](base, "DOT")
    assert [tree.presenting[0], tree.retest[0]] == pytest.approx([18.39, 57.24])
    case = list(SOURCE["valued"](base, tree.incident()).values())
    assert case == pytest.approx([708.81, 708.81 + 311.26, 4.9559], rel=2e-5)


@pytest.mark.parametrize(
    ("cohort", "system", "societal", "dalys"),
    [
        ("ds", [880.63, 523.47, 381.41, 352.52], [1196.44, 673.20, 531.14, 502.25], 3.0356),
        (
            "mdr",
            [12623.86, 11205.57, 10783.80, 10745.21],
            [13700.36, 11685.26, 11263.49, 11224.90],
            5.0891,
        ),
    ],
)
def test_active_tb(tables, cohort, system, societal, dalys):
    for scenario, costs in (("base case", system), ("societal", societal)):
        rows = by_strategy(tables[cohort]["base_case"], ACTIVE, scenario)
        assert list(rows["cost"]) == pytest.approx(costs, abs=CENT)
        assert list(rows["effect"]) == pytest.approx([dalys] * 4, abs=0.00005)


# Costs from the two perspectives, cases and DALYs per 1,000, the cost of averting a case, the
# cost of averting a DALY from the two perspectives, and the break-even effect on completion.
COHORTS = {
    "contacts": [
        [58.77, 175.91, 20.96, 93.66, np.nan, np.nan, np.nan, np.nan],
        [65.66, 195.98, 15.02, 67.58, 1160, 264, 769, 1.0061],
        [66.57, 193.66, 16.51, 74.10, 1752, 399, 907, 1.0070],
        [95.29, 222.37, 16.51, 74.10, 8195, 1867, 2375, 1.0376],
        [350.93, 478.02, 16.51, 74.10, 65556, 14934, 15442, 1.3303],
    ],
    "general": [
        [49.63, 162.76, 7.94, 30.03, np.nan, np.nan, np.nan, np.nan],
        [59.12, 186.56, 5.69, 21.98, 4213, 1179, 2957, 1.0209],
        [59.38, 183.30, 6.25, 24.00, 5773, 1615, 3404, 1.0241],
        [88.10, 212.02, 6.25, 24.00, 22778, 6373, 8161, 1.1293],
        [343.74, 467.66, 6.25, 24.00, 174166, 48731, 50520, np.nan],
    ],
}


@pytest.mark.parametrize("cohort", COHORTS)
def test_latent_infection(tables, cohort):
    own = tables[cohort]
    system, societal = (by_strategy(own["base_case"], LATENT, s) for s in ("base case", "societal"))
    cases = by_strategy(own["base_case_outputs"].query("output == 'cases'"), LATENT)["value"]
    found = [
        (system["cost"], CENT),
        (societal["cost"], CENT),
        (1000 * cases, CENT),
        (1000 * system["effect"], CENT),
        (system["cost_against_comparator"] / (cases.iloc[0] - cases), 0.5),
        (system["icer_against_comparator"], 0.5),
        (societal["icer_against_comparator"], 0.5),
        (own["break_even"].set_index("strategy")["value"].reindex(LATENT), 0.00005),
    ]
    for (column, rounding), expected in zip(found, np.transpose(COHORTS[cohort]), strict=True):
        np.testing.assert_allclose(column, expected, atol=rounding, rtol=0)
    assert list(system["dominated_by"]) == ["", "", "SMS", "SMS", "SMS"]
    assert list(societal["status"][2:]) == ["extendedly dominated", "dominated", "dominated"]


def test_tornado_bars(tables):
    def bar(cohort, parameter):
        rows = tables[cohort]["tornado"].query("strategy == 'Wisepill' and scenario == 'base case'")
        return list(rows.set_index("parameter").loc[parameter, ["at_low", "at_high"]])

    assert bar("ds", "md") == pytest.approx([335, 475], abs=0.5)
    assert bar("contacts", "prog") == pytest.approx([3611, 645], abs=0.5)
    assert bar("contacts", "rr_monitor") == pytest.approx([4103, 1316], abs=0.5)
    for cohort in ("ds", "mdr"):
        assert set(tables[cohort]["tornado"].groupby("strategy")["parameter"].first()) == {"md"}


def test_the_psa(tables):
    def spread(cohort, strategy, column):
        row = tables[cohort]["increments"].set_index("strategy").loc[strategy]
        return sorted(abs(row[column + end]) for end in ("_lower", "", "_upper"))

    assert spread("ds", "DOT", "cost") == pytest.approx([849, 904, 969], rel=0.01)
    assert spread("mdr", "DOT", "cost") == pytest.approx([12474, 12732, 13015], rel=0.01)
    savings = {"VOT": [334, 357, 381], "Wisepill": [496, 499, 503], "99DOTS": [525, 528, 532]}
    for strategy, expected in savings.items():
        assert spread("ds", strategy, "incremental_cost") == pytest.approx(expected, rel=0.01)
    for cohort, expected in {"contacts": [1, 1, 1, 0.24], "general": [1, 1, 0.96, 0]}.items():
        rows = tables[cohort]["pairwise_ceac"].query("threshold == 8650").set_index("strategy")
        assert list(rows.loc[LATENT[1:], "probability"]) == pytest.approx(expected, abs=0.02)


def test_the_summary_is_true(tables):
    """Costs nearly reproduce, and break-even values do not."""
    for cohort in tables:
        rows = tables[cohort]["published_comparison"]
        costs = rows[rows["statistic"] != "break-even"]
        assert (costs["agrees"].astype(bool) | (costs["relative_difference"].abs() < 0.05)).all()
    rows = tables["contacts"]["published_comparison"].query("statistic == 'break-even'")
    assert list(((rows["median"] - 1) / (rows["value"] - 1)).round()) == [6, 7, 5, 6]


@pytest.mark.parametrize(
    ("change", "value"),
    [({"horizon": 30}, 1.036), ({"discount": 0}, 1.020), ({"prog": 0.15}, 1.0145)],
)
def test_no_setting_closes_the_gap_in_break_even_values(base, change, value):
    values = base | change | {"rr_monitor": [value - 0.0005, value + 0.0005]}
    usual, monitor = (
        calib.run_model(SOURCE["latent"], values, strategy=s) for s in (LATENT[0], "Wisepill")
    )
    saved = usual - monitor
    assert list(np.sign(saved["cost"] + 8650 * saved["dalys"])) == [-1, 1]
