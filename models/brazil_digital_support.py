"""Digital support for tuberculosis treatment in Brazil: a tree for disease, then latent infection.

A reconstruction of Nsengiyumva et al. (2018) from its supplement. Every payoff is a vector of
four: the health system's cost, the patient's cost, years lived with disability, and deaths.
Deaths become DALYs last, because the years that one costs depend on when the illness began.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import calib
from calib import REST, Tree

Draws = Mapping[str, Any]

HERE = Path(__file__).parent
COURSES = pd.read_csv(HERE / "../priors/brazil-digital-support-courses.csv", index_col="course")
LIFE_TABLE = pd.read_csv(HERE / "../priors/brazil-digital-support-life-table.csv", index_col="age")
COMPLETION_RATIOS = {
    "SMS": "rr_sms",
    "99DOTS": "rr_monitor",
    "Wisepill": "rr_monitor",
    "VOT": "rr_vot",
}
WITHOUT_TECHNOLOGY = ("DOT", "self-administered")


def payoff(
    p: Draws, system: Any = 0, patient: Any = 0, disability: Any = 0, deaths: Any = 0
) -> Any:
    return np.stack(np.broadcast_arrays(system, patient, disability, deaths, p["discount"])[:4])


def support(p: Draws, strategy: str, course: Any, kind: str) -> Any:
    """The health system's cost of supporting one course. `kind` is "active" or "latent"."""
    months, training = course.months, p[f"nurse_training_{kind}"]
    staff = training + p[f"monitor_follow_up_{kind}"]
    match strategy:
        case "self-administered":
            return 0.0
        case "DOT":
            return course.dot_visits * p["dot_visit"]
        case "Wisepill":
            running = months * (p["wisepill_hosting"] + p["wisepill_airtime"] / 3)
            return p["disp"] + p["wisepill_sim"] + running + staff
        case "99DOTS":
            packs = months / 6 * (p["dots_envelopes"] + p["dots_calls"] + p["dots_wrapping"])
            return math.ceil(months / 12) * p["dots_line"] + packs + staff
        case "VOT":
            minute = 2 * p["vot_megabytes"] * p["megabyte"] + p["nurse_minute"]  # Data at each end.
            calls = course.video_calls * p["mins"] * minute
            return p["vot_phone"] + p["vot_sim"] + calls + training
        case "SMS":
            running = months * (p["sms_equipment"] + p["sms_texts"] * p["text"])
            return p["sms_start"] + running + p["sms_follow_up"] + p["sms_training"]
    raise ValueError(f"no kind of support is named '{strategy}'")


def patient_cost(p: Draws, strategy: str, course: Any) -> Any:
    """Travel and time during a course, and learning to use a technology."""
    training = 0 if strategy in WITHOUT_TECHNOLOGY else p["income"] * p["tmin"] / 60
    return course.months / 6 * p["pdot" if strategy == "DOT" else "psat"] + training


def treatment(p: Draws, strategy: str, name: str) -> Any:
    """One course for active TB, from its ingredients."""
    course = COURSES.loc[name]
    counted = sum(
        course[item] * p[item] for item in ("rhze", "rh", "smear", "culture", "cbc", "lft", "cxr")
    )
    care = course.mdr_drugs + p["admission"] + course.months * p["md"]
    in_hospital = p["phd"] + p["phi"] + course.hospital_days * p["hospital_day_patient"]
    return payoff(
        p,
        counted + care + support(p, strategy, course, "active"),
        patient_cost(p, strategy, course) + in_hospital,
        p["wt"] * course.months / 6,
    )


def prevention(p: Draws, strategy: str, name: str) -> Any:
    """One course of isoniazid, from its ingredients."""
    course = COURSES.loc[name]
    care = (1 + course.months) * p["lv"] + p["isoniazid"] * course.months / 9
    system = care + support(p, strategy, course, "latent")
    return payoff(p, system, patient_cost(p, strategy, course))


class ActiveTb:
    """The tree of at most two courses. Each part is valued at the moment that it starts."""

    def __init__(self, p: Draws, strategy: str) -> None:
        self.p, self.strategy, self.year = p, strategy, 1 / (1 + p["discount"])
        self.death = payoff(p, deaths=1)
        self.presenting = payoff(p, p["consult"] + p["exam"], p["ppre"])
        self.retest = payoff(p, p["xpert"] + p["dst"] + p["cxr"] + p["culture"])
        # An untreated year repeats until death or a lasting cure: a geometric series.
        repeats = 1 - p["untreated_death"] - p["self_cure"] * (1 - p["relapse_untreated"])
        one_year = payoff(p, disability=p["wu"], deaths=p["untreated_death"])
        self.untreated = one_year / (1 - self.year * repeats)
        self.lost = Tree({"cured": p["partial_cure"], "ill": REST}).total(
            {"cured": self.year * p["relapse_untreated"] * self.untreated, "ill": self.untreated}
        )
        self.course = {kind: self._with_adverse_events(kind) for kind in ("ds", "mdr")}

    def _with_adverse_events(self, kind: str) -> Any:
        p, longer = self.p, f"{kind} extended"
        usual, tests = treatment(p, self.strategy, kind), payoff(p, p["aelab"])
        stay = payoff(p, COURSES.loc[longer].hospital_days * p["hospital_day"])
        severe = treatment(p, self.strategy, longer) + stay + tests
        events = Tree({"severe": p[f"{kind}_severe"], "mild": p[f"{kind}_mild"], "none": REST})
        return events.total({"severe": severe, "mild": usual + tests, "none": usual})

    def _outcomes(self, group: str) -> dict[str, Any]:
        return {name: self.p[f"{group}_{name}"] for name in ("success", "lost", "failure", "death")}

    def _last_course(self, kind: str, group: str) -> Any:
        after = {"lost": self.lost, "failure": self.untreated, "death": self.death}
        return self.course[kind] + Tree(self._outcomes(group)).total(after)

    def _first_course(self, kind: str, years: int, on_relapse: Any, on_failure: Any) -> Any:
        p, later, outcomes = self.p, self.year**years, self._outcomes(f"{kind}_new")
        relapse = (p[f"{kind}_relapse"], {"retreated": p["retx"], "untreated": REST})
        outcomes["success"] = (outcomes["success"], {"relapse": relapse, "cured": REST})
        after = {
            "retreated": later * (self.presenting + self.retest + on_relapse),
            "untreated": later * self.untreated,
            "lost": later * self.lost,
            "failure": later * (self.retest + on_failure),
            "death": self.death,
        }
        return self.course[kind] + Tree(outcomes).total(after)

    def susceptible(self) -> Any:
        p = self.p
        again, acquired = self._last_course("ds", "ds_re"), self._last_course("mdr", "mdr_new")
        # For two months, until the susceptibility test is back, some take the wrong drugs.
        first_line = treatment(p, self.strategy, "ds") / 3
        second_line = treatment(p, self.strategy, "mdr") / 9
        on_relapse = Tree({"mdr": p["mdr_after_relapse"], "ds": REST}).total(
            {"mdr": acquired + first_line, "ds": again}
        )
        on_failure = Tree({"mdr": p["mdr_after_failure"], "ds": REST}).total(
            {"mdr": acquired, "ds": again + second_line - first_line}
        )
        return self._first_course("ds", 1, on_relapse, on_failure)

    def resistant(self) -> Any:
        again = self._last_course("mdr", "mdr_re")
        return self._first_course("mdr", 2, again, again)

    def incident(self) -> Any:
        """A new case that has yet to be diagnosed."""
        p = self.p
        diagnosis = self.presenting + payoff(p, p["cxr"] + p["xpert"] + p["diagnosis_other"])
        found = {"treated": p["starts"], "untreated": REST}
        return Tree({"found": (p["det"], found), "untreated": REST}).total(
            {"found": diagnosis, "treated": self.susceptible(), "untreated": self.untreated}
        )


def valued(p: Draws, amounts: Any, onset: Any = 0) -> dict[str, Any]:
    """A payoff as the two perspectives' costs, and DALYs. `onset` is in years since entry."""
    system, patient, disability, deaths = amounts
    years_lost = np.maximum(p["life_expectancy"] - onset, 0)
    dalys = disability + deaths * calib.dalys(years_lost=years_lost, discount=p["discount"])
    return {"cost": system, "societal_cost": system + patient, "dalys": dalys}


def one_course(p: Draws, strategy: str, name: str) -> dict[str, Any]:
    """The costs of one uneventful course, which the source prints."""
    kind, build = ("latent", prevention) if name == "isoniazid" else ("active", treatment)
    system, patient, *_ = build(p, strategy, name)
    supported = support(p, strategy, COURSES.loc[name], kind)
    return {"course_cost": system, "course_patient_cost": patient, "support_cost": supported}


@calib.cohort_model
def drug_susceptible(p: Draws, strategy: str) -> dict[str, Any]:
    return valued(p, ActiveTb(p, strategy).susceptible()) | one_course(p, strategy, "ds")


@calib.cohort_model
def multidrug_resistant(p: Draws, strategy: str) -> dict[str, Any]:
    return valued(p, ActiveTb(p, strategy).resistant()) | one_course(p, strategy, "mdr")


def preventive_therapy(p: Draws, strategy: str) -> Tree:
    """The year of isoniazid, ending in the states of the Markov model."""

    def then(cure: Any) -> dict[str, Any]:
        infected = {"recent infection": p["recent"], "old infection": REST}
        result = {"cured": cure, "infected": (REST, infected)}
        severe = {"admitted": (p["inh_admitted"], result), "at home": (REST, result)}
        return {
            "mild event": (p["inh_mild"], result),
            "severe event": (p["inh_severe"], severe),
            "fatal event": (p["inh_fatal"], "dead"),
            "no event": (REST, result),
        }

    ratio = 1 if strategy == "self-administered" else p[COMPLETION_RATIOS[strategy]]
    completes = np.minimum(1, p["completion"] * ratio)
    return Tree({"completes": (completes, then(p["eff"])), "stops": (REST, then(p["eff_partial"]))})


@calib.cohort_model
def latent(p: Draws, strategy: str) -> dict[str, Any]:
    therapy = preventive_therapy(p, strategy)
    work_up, specialist = payoff(p, p["lv"] + p["aelab"]), payoff(p, p["spec"])
    stay = p["inh_days"] * payoff(p, p["hospital_day"], p["hospital_day_patient"])
    first_year = therapy.total(
        {
            "completes": prevention(p, strategy, "isoniazid"),
            "stops": prevention(p, strategy, "isoniazid stopped"),
            "mild event": work_up,
            "severe event": work_up + specialist,
            "admitted": stay,
            "fatal event": work_up + specialist + stay + payoff(p, deaths=1),
        }
    )

    markov = calib.Markov(p["horizon"], correction="none")
    death = markov.probability(markov.by_age(LIFE_TABLE["rate"], p["start_age"]))
    early = markov.probability(calib.to_rate(p["prog"], years=2))
    risks = {
        "recent infection": np.where(markov.time < 2, early, p["react"]),
        "old infection": p["react"],
    }
    transitions: dict[str, Any] = {
        state: {"had TB": risk, "no TB": (REST, {"dead": death, state: REST})}
        for state, risk in risks.items()
    }
    trace = markov.run(therapy, transitions | {end: end for end in ("cured", "had TB", "dead")})

    def per_case(amount: Any, discount: Any) -> Any:
        return trace.total(moves={"had TB": amount}, moves_at="start", discount=discount)

    case = valued(p, ActiveTb(p, "DOT").incident(), onset=markov.time)
    totals = {k: v + per_case(case[k], p["discount"]) for k, v in valued(p, first_year).items()}
    return totals | {"cases": per_case(1, 0)} | one_course(p, strategy, "isoniazid")
