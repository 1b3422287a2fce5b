"""Tuberculosis transmission in Kenya from 2000: the stock-and-flow model of de Nooy (2024).

Stocks are people and rates are per year. The yearly Euler step is part of the model.
"""

from pathlib import Path

from kenya_pathway import expected
from kenya_pathway_inputs import SCENARIOS

import calib

POPULATION = 38_000_000
ROLL_OUT = 2022
PATHWAY = Path(__file__).parent / "../priors/kenya-diagnostics-pathway.csv"


def detection_gains() -> list[float]:
    """By how much each scenario of the patient pathway raises the case detection rate."""
    table = calib.read_priors(PATHWAY).base_case
    rates = [expected(table | {"scenario": number})["cdr"] for number in range(len(SCENARIOS))]
    return [(rate - rates[0]) / 100 for rate in rates]


def transmission(end: int, every: int = 1) -> calib.CompartmentModel:
    model = calib.CompartmentModel(2000, end, every=every, euler_step=1)
    p = model.parameters
    S = model.state("S", POPULATION - p.L0 - p.A0 - p.T0)  # susceptible
    L = model.state("L", p.L0)  # latent
    A = model.state("A", p.A0)  # active
    T = model.state("T", p.T0)  # detected and treated
    N = S + L + A + T

    gain = p.extra_detection
    for number, rise in enumerate(detection_gains()):
        gain += rise * (abs(p.scenario - number) < 0.5)
    aim = 0.46 + model.ramp(0.022, 2016, 2021) + gain * (model.time >= ROLL_OUT)
    # The thesis smooths the detection rate when it calibrates, and not in its experiments.
    detection = p.smoothed * model.smooth(aim, 2) + (1 - p.smoothed) * aim
    fatality = (0.45 + model.ramp(-0.015, 2007, 2022)) / p.death_divisor

    model.flow(None, S, amount=p.b * N)
    model.flow(S, L, rate=p.beta * A / N)
    incidence = model.flow(L, A, amount=p.p * model.delay(L, p.d))
    model.flow(A, T, rate=detection)
    model.flow(T, A, rate=p.r)
    deaths = model.flow(A, None, rate=fatality)
    for stock in (S, L, A, T):
        model.flow(stock, None, rate=p.mu)

    model.output("incidence", incidence)
    model.output("deaths", deaths)
    for name, stock in {"susceptible": S, "latent": L, "active": A, "treated": T}.items():
        model.output(name, stock)
    # Cases caused by one case among susceptibles, if the rates stayed as they are in this year.
    removal = p.mu + fatality + detection * p.mu / (p.r + p.mu)
    model.output("reproduction_number", p.beta * p.p / (p.p + p.mu) / removal)
    return model


model = transmission(2041)
