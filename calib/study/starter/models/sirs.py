"""An endemic infection with waning immunity, and a vaccine from 2025. Replace it with your own.

A model is any function from parameters to outputs. Each output is a number or {time: number}.
"""

from collections.abc import Mapping

POPULATION = 100_000
STEPS_A_YEAR = 4
VACCINE_START = 2025


def simulate(params: Mapping[str, float]) -> dict[str, dict[int, float]]:
    susceptible, infected, immune = 0.98 * POPULATION, 0.02 * POPULATION, 0.0
    outputs: dict[str, dict[int, float]] = {"cases": {}, "cost": {}, "dalys": {}}
    for year in range(2015, 2035):
        vaccination = params["vaccination"] if year >= VACCINE_START else 0.0
        cases = doses = 0.0
        for _ in range(STEPS_A_YEAR):
            infections = params["transmission"] * susceptible * infected / POPULATION / STEPS_A_YEAR
            recoveries = params["recovery"] * infected / STEPS_A_YEAR
            waned = params["waning"] * immune / STEPS_A_YEAR
            vaccinated = vaccination * susceptible / STEPS_A_YEAR
            protected = params["efficacy"] * vaccinated
            susceptible += waned - infections - protected
            infected += infections - recoveries
            immune += recoveries + protected - waned
            cases += infections
            doses += vaccinated
        outputs["cases"][year] = cases
        outputs["cost"][year] = cases * params["cost_per_case"] + doses * params["cost_per_dose"]
        outputs["dalys"][year] = cases * params["dalys_per_case"]
    return outputs
