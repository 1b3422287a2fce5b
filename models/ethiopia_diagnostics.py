"""Five ways to diagnose tuberculosis in Ethiopia: a decision tree that starts a Markov model.

A reconstruction of Assebe et al. (2024), who give no transition equations. Results are for one
person tested at 15 and followed to 100. The switches `yearly_testing` and `both_tests` turn the
reference analysis into the replication of the paper.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import calib
from calib import REST

Draws = Mapping[str, Any]

LIFE_TABLE = Path(__file__).parent / "../priors/ethiopia-diagnostics-life-table.csv"
DEATH_RATES = pd.read_csv(LIFE_TABLE, index_col="age")["rate"]
SINGLE_TESTS = {"smear": "smear", "TB-LAMP": "lamp", "Truenat": "truenat", "Xpert": "xpert"}
REPORT_RESISTANCE = ("Truenat", "Xpert", "CXR+Xpert")


def diagnostic(p: Draws, strategy: str) -> calib.DiagnosticTest:
    if strategy != "CXR+Xpert":
        name = SINGLE_TESTS[strategy]
        return calib.DiagnosticTest(p[f"se_{name}"], p[f"sp_{name}"], p[f"c_{name}"])
    # Giving everyone both tests is the same as an X-ray that passes everyone on.
    both = p["both_tests"] == 1
    x_ray = calib.DiagnosticTest(
        np.where(both, 1, p["se_cxr"]), np.where(both, 0, p["sp_cxr"]), p["c_cxr"]
    )
    return x_ray.if_positive(calib.DiagnosticTest(p["se_after"], p["sp_after"], p["c_xpert"]))


def outcomes(success: Any, failure: Any, death: Any) -> list[Any]:
    """Success, failure, death and loss. Independent draws can pass 1, and are then scaled down."""
    lost = np.maximum(0, 1 - success - failure - death)
    return [share / (success + failure + death + lost) for share in (success, failure, death, lost)]


def survivors(p: Draws, case: calib.Tree) -> dict[str, dict[str, Any]]:
    """A year in each living state, for those who escape death from other causes."""

    def cured(relapse: Any, then: Any) -> dict[str, Any]:
        return {"relapse": (relapse, then), "latent": REST}

    lost = {"latent": p["lost_cure"], "untreated": REST}
    retreated = {"second line": p["mdr_re"], "first line": REST}
    mdr_death = np.minimum(1, p["rr_die"] * p["die_s"])
    success, failure, death, loss = outcomes(p["succ_s"], p["fail_s"], p["die_s"])
    first_line = {
        "success": (success, cured(p["rel_s"], retreated)),
        "failure": (failure, retreated),
        "lost": (loss, lost),
        "dead": death,
    }
    success, failure, death, loss = outcomes(p["succ_r"], p["fail_r"], mdr_death)
    second_line = {
        "success": (success, cured(p["rel_r"], "second line")),
        "failure": (failure, "second line"),
        "lost": (loss, lost),
        "dead": death,
    }
    success, _, death, _ = outcomes(p["succ_w"], 0, mdr_death)
    wrong_regimen = {
        "success": (success, cured(p["rel_r"], "second line")),
        "failure": (REST, "second line"),
        "dead": death,
    }
    infected = {"new TB": (p["fast"], case), "latent": REST}
    falls_ill = p["react"] + p["foi"] * p["fast"] * (1 - p["protect"])
    ends = {"latent": p["selfcure"], "dead": REST}
    return {
        "uninfected": {"infection": (p["foi"], infected), "uninfected": REST},
        "latent": {"new TB": (falls_ill, case), "latent": REST},
        "first line": first_line,
        "second line": second_line,
        "wrong regimen": wrong_regimen,
        "untreated": {"ends": (p["exit"], ends), "untreated": REST},
    }


@calib.cohort_model
def model(p: Draws, strategy: str) -> dict[str, Any]:
    test, discount = diagnostic(p, strategy), p["discount"]
    with_mdr = "second line" if strategy in REPORT_RESISTANCE else "wrong regimen"
    found = {with_mdr: p["mdr_new"], "first line": REST}
    case = calib.Tree({"found": (test.sensitivity, found), "untreated": REST})
    well = {"negative": (test.specificity, "uninfected"), "false positive": (REST, "uninfected")}
    entry = calib.Tree({"TB": (p["prev"], case), "no TB": (REST, well)})

    markov = calib.Markov(p["horizon"])
    other_death = markov.probability(markov.by_age(DEATH_RATES, p["start_age"]))
    transitions: dict[str, Any] = {
        state: {"dead": other_death, "survives": (REST, branches)}
        for state, branches in survivors(p, case).items()
    }
    trace = markov.run(entry, transitions | {"dead": "dead"})

    utility = {"uninfected": 1, "latent": p["u_l"], "dead": 0}
    utility |= dict.fromkeys(("first line", "untreated"), p["u_s"])
    utility |= dict.fromkeys(("second line", "wrong regimen"), p["u_r"])
    life_years = trace.total(dict.fromkeys(transitions, 1), discount=discount)
    # A course is paid in full by everyone who begins a year on it.
    courses = dict.fromkeys(("first line", "wrong regimen"), p["c_first"])
    treatment = entry.total({"false positive": p["c_first"]}) + trace.total(
        courses | {"second line": p["c_second"]}, discount=discount, correction="none"
    )
    price = test.cost(p["prev"])
    later_cases = trace.total(moves={"new TB": test.cost(1)}, moves_at="end", discount=discount)
    testing = np.where(p["yearly_testing"] == 1, price * life_years, price + later_cases)
    dalys = trace.total({state: 1 - u for state, u in utility.items()}, discount=discount)
    return {
        "cost": testing + treatment,
        "dalys": dalys,
        "cost_of_10000": 10_000 * (testing + treatment),
        "dalys_of_10000": 10_000 * dalys,
        "life_years": life_years,
        "testing": testing,
        "treatment": treatment,
    }
