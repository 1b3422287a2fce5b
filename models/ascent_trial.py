"""A SYNTHETIC trial laid out like ASCENT-Ethiopia. It describes no real person or facility.

The shares of outcomes and the mean costs by outcome are those of the Ethiopia transmission study.
Every other number here is invented.
"""

from typing import Any

import numpy as np
import pandas as pd

ARMS = ("standard of care", "pillbox", "label")
PER_FACILITY, COSTED_FACILITIES, COSTED_PEOPLE = 50, 5, 10
FACILITY_CV = 0.3

# By arm.
DIED = (0.0387, 0.031, 0.039)
LOST = (0.012, 0.010, 0.006)
RECURRED = (0.010, 0.019, 0.019)
TECHNOLOGY = (0.0, 42.0, 18.0)  # The device, training and support.
PATIENT_COST = (17.00, 12.97, 12.81)  # Of those who complete treatment.
VISIT_CV = (0.68, 0.55, 0.62)
# The provider's cost of a first course, by arm, when it is completed, ends in death or is lost.
PROVIDER_COST = ((443.09, 326.62, 555.94), (217.52, 153.65, 254.35), (194.51, 133.00, 244.67))

# By outcome, in the same order.
MONTHS = (6.12, 2.5, 3.5)
HOME_VISITS = (0.3, 0.3, 4.0)
ADMITTED = (0.06, 0.25, 0.06)

DRUGS, TEST, HOME_VISIT, NIGHT, VISIT = 7.0, 4.0, 10.0, 18.0, 9.0  # Mean unit costs, in US$.
TESTS, NIGHTS, INCOME, WORKING_HOURS, ASSETS_SOLD = 3.0, 9.0, 32.0, 176, 3.0
OWNED = (
    "electricity radio television mobile_phone refrigerator table chair bed_with_mattress "
    "electric_stove kerosene_lamp watch bicycle motorcycle cart car bank_account computer sofa"
)
KINDS = {
    "floor": ("earth", "cement", "tiles"),
    "water": ("surface", "public tap", "piped"),
    "toilet": ("open", "pit", "flush"),
    "fuel": ("wood", "charcoal", "electric"),
}


def _around_one(rng: np.random.Generator, cv: Any, size: int) -> Any:
    return rng.gamma(1 / cv**2, cv**2, size)


def _relative(score: Any, slope: Any) -> Any:
    """A multiplier whose mean is one when the score is standard normal."""
    return np.exp(slope * score - slope**2 / 2)


def records(seed: int, facilities_per_arm: int = 26, complete: bool = False) -> pd.DataFrame:
    """One row a person. With `complete`, unit costs are known for all, so it shows the truth."""
    rng = np.random.default_rng(seed)
    facilities = len(ARMS) * facilities_per_arm
    facility = np.repeat(np.arange(facilities), PER_FACILITY)
    arm, order, count = facility % len(ARMS), facility // len(ARMS), len(facility)
    urban = order % 2 == 0
    wealth = np.where(urban, 0.3, -0.3) + 0.3 * rng.normal(size=facilities)[facility]
    wealth += np.sqrt(1 - 2 * 0.3**2) * rng.normal(size=count)
    people = pd.DataFrame(
        {
            "id": np.arange(count) + 1,
            "facility": facility + 1,
            "arm": np.array(ARMS)[arm],
            "region": np.where(urban, "Addis Ababa", "Oromia"),
        }
        | _baseline(rng, wealth)
        | _assets(rng, wealth)
    )
    course = _course(rng, people, arm, facility, wealth)
    people = people.assign(**_outcomes(rng, arm, course), **_protocol(rng, arm))
    use, visits = _service_use(rng, arm, facility, course)
    provider = {
        "cost_per_intensive_visit": 1.1 * VISIT * _around_one(rng, 0.08, facilities)[facility],
        "cost_per_continuation_visit": 0.9 * VISIT * _around_one(rng, 0.08, facilities)[facility],
    }
    patient = _patient_costs(rng, arm, wealth, visits)
    costed = complete | (order < COSTED_FACILITIES)
    asked = complete | (costed & (np.arange(count) % PER_FACILITY < COSTED_PEOPLE))
    return people.assign(
        **use,
        **{name: np.where(costed, values, np.nan) for name, values in provider.items()},
        **{name: np.where(asked, values, np.nan) for name, values in patient.items()},
    )


def _baseline(rng: np.random.Generator, wealth: Any) -> dict[str, Any]:
    count = len(wealth)
    hiv = rng.random(count) < 0.13
    schooling = np.digitize(0.6 * wealth + 0.8 * rng.normal(size=count), [-0.6, 0.4])
    return {
        "age": np.minimum(18 + rng.gamma(2.2, 20 / 2.2, count), 95).round(),
        "gender": rng.choice(["female", "male"], count, p=[0.42, 0.58]),
        "confirmed": (rng.random(count) < 0.65) * 1,
        "treated_before": (rng.random(count) < 0.08) * 1,
        "hiv": hiv * 1,
        "art": (hiv & (rng.random(count) < 0.9)) * 1,
        "education": np.array(["none", "primary", "secondary or more"])[schooling],
        "household_size": 1 + rng.poisson(3, count),
        "marital_status": rng.choice(["single", "married", "other"], count, p=[0.35, 0.52, 0.13]),
        "regular_income": (wealth + rng.normal(size=count) > 0.4) * 1,
    }


def _assets(rng: np.random.Generator, wealth: Any) -> dict[str, Any]:
    def noisy() -> Any:
        return wealth + rng.normal(size=len(wealth))

    names = OWNED.split()
    found = {
        name: (noisy() > bar) * 1
        for name, bar in zip(names, np.linspace(-1.5, 2.5, len(names)), strict=True)
    }
    for name, kinds in KINDS.items():
        found[name] = np.array(kinds)[np.digitize(noisy(), [-0.7, 0.9])]
    return found | {"rooms": 1 + rng.poisson(1.2 * _relative(wealth, 0.4))}


def _course(rng: np.random.Generator, people: Any, arm: Any, facility: Any, wealth: Any) -> Any:
    """0 if treatment runs its course, 1 for death and 2 for loss. The old and poor die more."""
    care = _around_one(rng, FACILITY_CV, facility.max() + 1)[facility]
    frailty = (people["age"].to_numpy() / 38) * (1 + people["hiv"].to_numpy()) / 1.13
    risk = care * _relative(wealth, -0.25)
    died, chance = np.take(DIED, arm) * risk * frailty, rng.random(len(arm))
    return np.select([chance < died, chance < died + np.take(LOST, arm) * risk], [1, 2], 0)


def _outcomes(rng: np.random.Generator, arm: Any, course: Any) -> dict[str, Any]:
    count = len(arm)
    kinds = ["cured", "completed", "failed", "not evaluated", "moved to MDR care"]
    finished = rng.choice(kinds, count, p=[0.55, 0.436, 0.005, 0.007, 0.002])
    outcome = np.select([course == 1, course == 2], ["died", "lost"], finished)
    well = np.isin(outcome, kinds[:2])
    months = np.take(MONTHS, course) * _around_one(rng, np.where(course, 0.45, 0.06), count)
    return {
        "outcome": outcome,
        "recurred": (well & (rng.random(count) < np.take(RECURRED, arm))) * 1,
        "months_treated": months.round(2),
    }


def _protocol(rng: np.random.Generator, arm: Any) -> dict[str, Any]:
    count = len(arm)

    def day(share: float, last: int) -> Any:
        return np.where(rng.random(count) < share, rng.integers(1, last, count), np.nan)

    return {
        "not_tb": (rng.random(count) < 0.004) * 1,
        "day_mdr_treatment_began": day(0.003, 28),
        "day_transferred": day(0.02, 60),
        "opted_out": ((arm > 0) & (rng.random(count) < 0.03)) * 1,
        "day_technology_began": np.where(arm > 0, rng.exponential(8, count).round(), np.nan),
        "taken_off": ((arm > 0) & (rng.random(count) < 0.02)) * 1,
    }


def _service_use(rng: np.random.Generator, arm: Any, facility: Any, course: Any) -> tuple[Any, Any]:
    """Also each arm's mean visits on a full course. Visits make up what other items leave."""
    count = len(arm)
    others = DRUGS * np.array(MONTHS) + HOME_VISIT * np.array(HOME_VISITS) + TEST * TESTS
    others = others + NIGHT * NIGHTS * np.array(ADMITTED) + np.array(TECHNOLOGY)[:, None]
    visits = (np.array(PROVIDER_COST) - others) / VISIT
    # A facility's habits scale all of its services, drugs apart.
    habit = _around_one(rng, FACILITY_CV, facility.max() + 1)[facility]
    rate = visits[arm, course] * habit * _around_one(rng, np.take(VISIT_CV, arm), count)
    intensive, continuation = rng.poisson(rate / 2), rng.poisson(rate / 2)
    admitted = rng.random(count) < np.take(ADMITTED, course)
    use = {
        "tests": rng.poisson(TESTS * habit),
        "home_visits": rng.poisson(np.take(HOME_VISITS, course) * habit),
        "nights": admitted * rng.poisson(NIGHTS * habit * _around_one(rng, 0.7, count)),
        "intensive_visits": intensive,
        "continuation_visits": continuation,
        "visits": intensive + continuation,
    }
    # Before COVID-19, standard care was observed more often during the intensive phase.
    forgone = (arm == 0) * rng.poisson(rate / 4)
    use["intensive_visits_before_covid"] = intensive + forgone
    use["visits_before_covid"] = use["visits"] + forgone
    return use, visits[:, 0]


def _patient_costs(rng: np.random.Generator, arm: Any, wealth: Any, visits: Any) -> dict[str, Any]:
    """Under standard care the poor travel further and sell more."""
    count = len(arm)
    poverty = _relative(wealth, np.where(arm == 0, -0.7, 0.0))
    fare = (np.array(PATIENT_COST) - ASSETS_SOLD) / visits - INCOME / WORKING_HOURS
    sold = (rng.random(count) < 0.15) * ASSETS_SOLD / 0.15 * _around_one(rng, 0.6, count)
    return {
        "spending_per_visit": (fare[arm] * poverty * _around_one(rng, 0.5, count)).round(3),
        "hours_per_visit": _around_one(rng, 0.4, count).round(2),
        "assets_sold": (sold * poverty).round(2),
        "monthly_income": (INCOME * _relative(wealth, 0.5) * _around_one(rng, 0.4, count)).round(1),
    }
