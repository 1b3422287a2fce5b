"""A patient's path to a tuberculosis diagnosis, after de Nooy (2024), for any parameter table.

`expected` gives the exact expectation and `individuals` simulates people. Both follow `_walk`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from kenya_pathway_inputs import STRATA, Inputs

import calib

Chance = Callable[[Any], Any]
_TESTS = ("xpert", "smear", "other")


def _walk(p: Inputs, chance: Chance) -> dict[str, Any]:
    """What happens to each person, where `chance(q)` is a new event of probability q.

    A simulation's `chance` gives 0 or 1. No product below holds the same event twice, so when it
    gives q itself, every quantity is its own expectation.
    """
    going = chance(p["p_visit"])
    path = {"tb_seek_care": going}
    visits, days = going, going * p["time_seek_care"]

    def positive(test: str, present: Any) -> Any:
        return chance(np.where(present, p[f"sens_{test}"], 1 - p[f"spec_{test}"]))

    for module in ("screen", "triage"):
        if p.uses(module):
            done = going * chance(p[f"p_{module}"])
            going, days = done * positive(module, p.has_tb), days + done * p[f"time_{module}"]
            path |= {f"{module}_done": done, f"{module}_passed": going}

    offered = going * chance(p["p_test_offered"]) * p.uses("confirmatory")
    referred = offered * chance(p["p_patient_referral"])
    travelled = referred * chance(p["p_visit"])
    reached = offered - referred + travelled
    first_sample = reached * (1 - chance(p["p_no_sample"]))
    second_sample = (reached - first_sample) * chance(p["p_visit"])
    provided = first_sample + second_sample
    shipped = provided * chance(p["p_sample_referral"])
    tested = provided - shipped * (1 - chance(p["p_sample_lab"]))
    at_once = tested * chance(p["p_encounter_res"])
    collected = (tested - at_once) * chance(p["p_return_results"])
    received = at_once + collected
    visits = visits + travelled + second_sample + collected
    days = (
        days
        + offered * p["time_offer_confirmatory"]
        + travelled * p["time_site_referral_visit"]
        + second_sample * p["time_new_sample_visit"]
        + tested * p["time_sample_testing"]
        + collected * p["time_collect_result"]
    )

    xpert = chance(p["p_xpert"])
    smear = (1 - xpert) * chance(p["p_smear"] / np.maximum(p["p_smear"] + p["p_other"], 1e-300))
    mix = dict(zip(_TESTS, (xpert, smear, 1 - xpert - smear), strict=True))
    result = sum(share * positive(test, p.has_tb) for test, share in mix.items())
    empirical = received * (1 - result) * chance(np.where(p.has_tb, p["p_emp"], p["p_emp_no_tb"]))
    path |= mix | {
        "tb_confirmatory_offered": offered,
        "patient_referred_for_sample": referred,
        "patient_reached_sample_site": reached,
        "conf_sample_provided": provided,
        "conf_initial_sample_provided": first_sample,
        "conf_sample_status": first_sample + 2 * second_sample,
        "conf_sample_tested": tested,
        "conf_sample_referred": shipped,
        "conf_res_same_encounter": at_once,
        "emp_notification": empirical,
        "result": result,
        "received": received,
        "diagnosed": received * result + empirical,
    }

    if p.uses("rifampicin"):
        included = received * chance(p["p_rif_included"])
        on_site = (received - included) * chance(p["p_rif_onsite"])
        off_site = (received - included - on_site) * chance(p["p_visit_rif"])
        checked = included + on_site + off_site
        told = checked * chance(p["p_encounter_res_rif"])
        returned = (checked - told) * chance(p["p_return_rif_res"])
        visits = visits + off_site + returned
        days = days + off_site * p["time_rif_visit"] + returned * p["time_collect_rif_results"]
        path |= {
            "rif_included": included,
            "rif_tested": checked,
            "rif_offsite": off_site,
            "rif_same_encounter": told,
            "rif_received": told + returned,
            "rif_result": xpert * positive("rif_xpert", p.is_resistant)
            + (1 - xpert) * positive("rif_external", p.is_resistant),
        }
    return path | {"num_visits": visits, "patient_time": days}


def _summary(p: Inputs, path: Mapping[str, Any], weight: Any) -> dict[str, Any]:
    """Percentages, events per 10,000 people with symptoms, and means per person."""

    def total(values: Any, among: Any = True) -> Any:
        return np.sum(weight * values * among, axis=0)

    def percent(part: Any, whole: Any) -> Any:
        return 100 * part / np.where(whole > 0, whole, np.nan)

    with_tb, tested = total(p.has_tb), total(path["conf_sample_tested"])
    cascade = {
        "sought_care": "tb_seek_care",
        "offered_test": "tb_confirmatory_offered",
        "gave_sample": "conf_sample_provided",
        "cdr": "diagnosed",
    }
    found = {name: percent(total(path[step], p.has_tb), with_tb) for name, step in cascade.items()}
    found |= {
        "tested": 100 * tested,
        "received": percent(total(path["received"]), tested),
        "true_diagnoses": 10_000 * total(path["diagnosed"], p.has_tb),
        "missed": 10_000 * total(1 - path["diagnosed"], p.has_tb),
        "false_diagnoses": 10_000 * total(path["diagnosed"], ~p.has_tb),
        "visits": total(path["num_visits"]),
        "days": total(path["patient_time"]),
    }
    if p.uses("rifampicin"):
        told = total(path["rif_received"] * path["rif_result"], p.is_resistant)
        found["resistance_found"] = percent(told, total(p.is_resistant))
    return found


def expected(params: Mapping[str, float]) -> dict[str, float]:
    """The exact cascade. It is NaN where nobody is in a percentage's denominator."""
    p = Inputs(params, np.arange(len(STRATA)))
    summary = _summary(p, _walk(p, np.asarray), p.shares())
    return {name: float(value) for name, value in summary.items()}


def _simulated(
    params: Mapping[str, float], people: int, rng: np.random.Generator
) -> tuple[Inputs, dict[str, Any]]:
    if people < 1:
        raise calib.InputError("the pathway", f"it has {people} people", "Give one or more.")
    shares = Inputs(params, np.arange(len(STRATA))).shares()
    p = Inputs(params, rng.choice(len(STRATA), people, p=shares))
    return p, _walk(p, lambda probability: (rng.random(people) < probability).view(np.int8))


def simulate(
    params: Mapping[str, float], rng: np.random.Generator, people: int = 10_000
) -> dict[str, float]:
    """The outputs of `expected`, counted in one simulated cohort."""
    summary = _summary(*_simulated(params, people, rng), 1 / people)
    return {name: float(value) for name, value in summary.items()}


def individuals(
    params: Mapping[str, float], rng: np.random.Generator, people: int = 10_000
) -> pd.DataFrame:
    """A row for each simulated person: the thesis's 35 columns, and 6 more for rifampicin."""
    p, path = _simulated(params, people, rng)
    nobody, reached = np.zeros(people, dtype=np.int8), path["patient_reached_sample_site"]

    def copied(*names: str) -> dict[str, Any]:
        return {name: path[name] for name in names}

    def result(values: Any, known: Any) -> Any:
        return pd.arrays.IntegerArray(values.astype(np.int8), known == 0)

    def of_test(accuracy: str) -> Any:
        return reached * sum(path[test] * p[f"{accuracy}_{test}"] for test in _TESTS)

    def of_rif_test(accuracy: str) -> Any:
        pair = p[f"{accuracy}_rif_xpert"], p[f"{accuracy}_rif_external"]
        return np.where(reached * path["xpert"], *pair)

    screened, triaged = path.get("screen_done", nobody), path.get("triage_done", nobody)
    after_screen = path.get("screen_passed", nobody + 1)
    after_triage = path.get("triage_passed", after_screen)
    test = reached * (path["xpert"] + 2 * path["smear"] + 3 * path["other"])
    columns = {
        "hiv": p.has_hiv.view(np.int8),
        "rnum": rng.random(people),
        "tb_status": p.status,
        "tb_present": p.has_tb.view(np.int8),
        "rif_status": p.is_resistant.view(np.int8),
        **copied("num_visits", "patient_time", "tb_seek_care"),
        "do_triage": after_screen,
        "tb_screened": screened,
        "sens_screen": p["sens_screen"],
        "spec_screen": p["spec_screen"],
        "screen_result": result(after_screen, screened),
        "do_confirmatory": after_triage,
        "tb_triaged": triaged,
        "sens_triage": p["sens_triage"],
        "spec_triage": p["spec_triage"],
        "tb_triage_result": result(after_triage, triaged),
        **copied("tb_confirmatory_offered", "patient_referred_for_sample"),
        "patient_reached_sample_site": reached,
        "conf_test": pd.Categorical.from_codes(test, pd.Index(["none", *_TESTS])),
        "spec_conf": of_test("spec"),
        "sens_conf": of_test("sens"),
        "rif_sens": of_rif_test("sens"),
        "rif_spec": of_rif_test("spec"),
        **copied("conf_sample_provided", "conf_initial_sample_provided", "conf_sample_status"),
        **copied("conf_sample_tested", "conf_sample_referred"),
        "conf_sample_result": result(path["result"], path["conf_sample_tested"]),
        "patient_conf_result_received": result(path["diagnosed"], path["received"]),
        **copied("conf_res_same_encounter", "emp_notification"),
    }
    if p.uses("rifampicin"):
        columns |= {
            **copied("rif_included", "rif_tested", "rif_offsite"),
            "rif_lab_result": result(path["rif_result"], path["rif_tested"]),
            "patient_rif_result_received": result(path["rif_result"], path["rif_received"]),
            **copied("rif_same_encounter"),
        }
    return pd.DataFrame(columns)
