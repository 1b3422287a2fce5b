import math
from pathlib import Path

import numpy as np
import pytest

import calib

MODEL = """
    import numpy as np
    import calib

    @calib.batched
    def simulate(p, strategy):
        new = strategy == "new"
        return {
            "cost": {t: 10 + new * p["price"] for t in range(3)},
            "society": {t: 10 + new * (p["price"] - 60) for t in range(3)},
            "dalys": {t: 5 - new * p["gain"] * (p["mild"] + 3 * p["severe"]) for t in range(3)},
            "whole": p["mild"] + p["severe"] + p["fatal"],
        }

    @calib.batched
    def ishigami(p):
        return {"y": np.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * np.sin(p["b"]) ** 2}
    """
PRIORS = """
    name,distribution,value,lower,upper,group
    price,triangular,100,-20,160,
    gain,normal,0.1,0.05,0.15,
    mild,dirichlet,50,,,form
    severe,dirichlet,25,,,form
    fatal,dirichlet,25,,,form
    """
STUDY = """
    model = "model.py:simulate"
    priors = "priors.csv"
    name = "Main"
    [decision]
    strategies = ["old", "new"]
    effect = "dalys"
    thresholds = 1000
    discount = 0
    draws = 200
    [sensitivity]
    tornado = [
      {},
      { on = "icer", parameters = "price" },
      { on = "whole", change = 0.1 },
      { on = "icer", parameters = "gain", scenario = "dear" },
    ]
    two_way = [{ parameters = ["price", "gain"] }, { parameters = ["price", "gain"], on = "cost" }]
    break_even = [{ parameter = "price" }, { parameter = "gain", range = [0.1, 1] }]
    sobol = { samples = 256 }
    [sensitivity.scenarios]
    discounted = { discount = 0.25, years = [0, 1] }
    societal = { cost_output = "society" }
    dear = { parameters = { price = 500 } }
    [further."Cheap <b>&"]
    parameters = { price = 40 }
    sensitivity = false
    decision = { thresholds = 10 }
    """


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for name, text in {"model.py": MODEL, "priors.csv": PRIORS, "study.toml": STUDY}.items():
        (folder / name).write_text(text.replace("\n    ", "\n"))
    calib.run(folder / "study.toml", folder / "out", workers=1)
    return calib.load(folder / "out")


def test_a_tornado_agrees_with_the_arithmetic(results):
    bars = results.tables["tornado"].query("analysis == 1").set_index("parameter")
    assert bars.index[0] == "price" and bars["swing"].is_monotonic_decreasing
    assert bars.loc["price", ["at_low", "at_base", "at_high"]].tolist() == pytest.approx(
        [435, 75, -105]
    )
    assert bars.loc["gain", "at_high"] == pytest.approx(3 * (1000 * 0.15 * 1.25 - 100))
    severe = bars.loc["severe", "high"]  # The other two shares keep their ratio of 2 to 1.
    expected = 3 * (100 * (2 / 3 * (1 - severe) + 3 * severe) - 100)
    assert bars.loc["severe", "at_high"] == pytest.approx(expected)


def test_shares_of_a_whole_still_sum_to_one(results):
    bars = results.tables["tornado"].query("analysis == 3")
    assert np.allclose(bars[["at_low", "at_high"]], 1)
    assert bars.query("parameter == 'price'")["high"].tolist() == pytest.approx([110, 110])


def test_a_change_of_quadrant_is_flagged(results):
    bar = results.tables["tornado"].query("analysis == 2").iloc[0]
    assert (bar["at_base"], bar["at_high"]) == pytest.approx((800, 1280))
    assert bar["quadrant_changes"] and bar["quadrant_low"] == "costs less and is more effective"


def test_a_tornado_can_follow_a_scenario(results):
    bar = results.tables["tornado"].query("scenario == 'dear'").iloc[0]
    assert (bar["at_low"], bar["at_base"]) == pytest.approx((8000, 4000))


def test_the_two_way_map_and_the_break_even_value_lie_on_the_same_line(results):
    grid = results.tables["two_way"].query("analysis == 1 and strategy == 'new'")
    lead = 1250 * grid["second_value"] - grid["first_value"]
    assert (grid["best"] == (lead > 0))[lead.abs() > 1e-6].all()
    price, gain = results.tables["break_even"].to_dict("records")
    assert (price["value"], price["preferred"]) == (pytest.approx(125), "below")
    assert math.isnan(gain["value"]) and gain["preferred"] == "always"


def test_scenarios_change_discounting_perspective_and_parameters(results):
    base = results.tables["base_case"].query("strategy == 'new'").set_index("scenario")
    expected = {"base case": 300, "discounted": 180, "societal": 120, "dear": 1500}
    assert base["cost_against_comparator"].to_dict() == pytest.approx(expected)
    psa = results.tables["scenarios"].query("strategy == 'new'").set_index("scenario")
    extra = psa["incremental_cost"]
    assert extra["societal"] == pytest.approx(extra["base case"] - 180)
    assert (extra["dear"], psa["probability"]["dear"]) == (1500, 0)


def test_a_dirichlet_group_is_one_sobol_factor(results):
    assert results.tables["sobol"]["parameter"].tolist() == ["price", "gain", "form"]


def test_a_further_analysis_has_its_own_files_and_its_name_stays_text(results):
    increments = results.further["Cheap <b>&"].tables["increments"]
    assert increments["incremental_cost"].tolist() == [0, 120]
    assert (results.report.parent / "tables/cheap-b/icer.csv").exists()
    page = results.report.read_text()
    assert "Cheap &lt;b&gt;&amp;" in page and "Cheap <b>" not in page


def test_sobol_indices_of_the_ishigami_function(workspace, no_figures):
    priors = "".join(f"{name},uniform,{-math.pi},{math.pi}\n" for name in "abc")
    study = """
        model = "model.py:ishigami"
        priors = "priors.csv"
        sensitivity.sobol = { on = "y", samples = 4096 }
        """
    workspace(
        {
            "model.py": MODEL,
            "priors.csv": f"name,distribution,lower,upper\n{priors}",
            "s.toml": study,
        }
    )
    found = calib.run("s.toml", workers=1).tables["sobol"].set_index("parameter").sort_index()
    alone, together = [(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0], 0.01 * math.pi**8 * 8 / 225
    variance = sum(alone) + together
    for column, parts in (
        ("first_order", alone),
        ("total", np.add(alone, [together, 0, together])),
    ):
        exact = np.divide(parts, variance)
        assert found[column].tolist() == pytest.approx(exact, abs=0.02)
        assert (found[f"{column}_lower"] < exact).all() and (exact < found[f"{column}_upper"]).all()


def test_a_projection_needs_no_costs(workspace, no_figures):
    study = """
        model = "model.py:simulate"
        priors = "priors.csv"
        projection = { strategies = ["old", "new"], averted = "dalys", years = [1, 2] }
        """
    workspace({"model.py": MODEL, "priors.csv": PRIORS, "s.toml": study})
    results = calib.run("s.toml", workers=1)
    assert results.tables["averted"]["averted_mean"].tolist() == pytest.approx([0, 0.25], abs=0.003)
    assert "under new, a fall of 0.25" in results.answer[0] and results.decision is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('parameter = "price"', 'parameter = "prize"', "Did you mean 'price'"),
        ('on = "whole"', 'on = "hole"', "Did you mean 'whole'"),
        ('on = "cost"', 'on = "icer"', "Use net benefit"),
        ("samples = 256", "samples = 300", "Use 512"),
        ("years = [0, 1]", "years = [0, 9]", "only from 0 to 2"),
        ("[0.1, 1]", "[1, 0.1]", r"Give \[low, high\]"),
        ("thresholds = 10 }", "threshold = 10 }", "further.*Did you mean 'thresholds'"),
        ("sensitivity = false", "", "price is fixed"),
    ],
)
def test_mistakes_are_found_before_any_long_work(workspace, old, new, message):
    workspace({"model.py": MODEL, "priors.csv": PRIORS, "study.toml": STUDY.replace(old, new)})
    with pytest.raises(calib.InputError, match=message):
        calib.run("study.toml", "out", workers=1)
    assert not Path("out").exists()


def test_a_projection_of_fixed_parameters_is_one_run(workspace, no_figures):
    priors = "name,distribution,value\nprice,fixed,1\ngain,fixed,2\nmild,fixed,1\nsevere,fixed,0\n"
    study = """
        model = "model.py:simulate"
        priors = "priors.csv"
        published = "paper.csv"
        projection = { strategies = ["old", "new"], averted = "dalys" }
        """
    workspace({"paper.csv": "name,strategy,value\ndalys,new,9.0\ndalys,old,14.0\n"})
    workspace({"model.py": MODEL, "priors.csv": f"{priors}fatal,fixed,0", "s.toml": study})
    results = calib.run("s.toml", workers=1)
    assert any(line.endswith("under new, a fall of 6.00.") for line in results.answer)
    assert results.tables["published_comparison"]["agrees"].tolist() == [1, 0]
