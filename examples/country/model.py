"""A small tuberculosis model for any country, in people per 100,000 and rates per year.

It starts in a steady state, from which transmission and detection then drift. It has no ages and
no HIV, and its natural history is assumed: it shows the method, and is no basis for policy.
"""

import numpy as np

import calib

PEOPLE = 100_000
START = 2005

model = calib.CompartmentModel(START, 2030)
p = model.parameters

# The steady state under this annual risk of infection, first for each susceptible person.
onset = p.reactivation + p.fast * p.reinfection * p.infection_risk
recovery = p.detection + p.self_cure
stay = 1 / (recovery + p.fatality + p.mu)
direct = p.fast * p.infection_risk
latent = (p.infection_risk - direct + recovery * stay * direct) / (
    p.mu + onset * (1 - recovery * stay)
)
active = stay * (direct + onset * latent)
susceptible = PEOPLE / (1 + latent + active)

S = model.state("S", susceptible)
L = model.state("L", susceptible * latent)  # infected, or recovered
A = model.state("A", susceptible * active)  # active disease

years = model.time - START
force = p.infection_risk * np.exp(p.transmission_trend * years) * A / (susceptible * active)
model.flow(S, L, rate=(1 - p.fast) * force)
cases = model.flow(S, A, rate=p.fast * force)
cases += model.flow(L, A, rate=p.reactivation + p.fast * p.reinfection * force)
model.flow(A, L, rate=p.self_cure + p.detection * np.exp(p.detection_trend * years))

# Each death is replaced by a birth, so that counts are rates per 100,000.
deaths = model.flow(A, S, rate=p.fatality)
for state in (L, A):
    model.flow(state, S, rate=p.mu)

model.output("incidence_per_100k", model.integral(cases))
model.output("deaths_per_100k", model.integral(deaths))
