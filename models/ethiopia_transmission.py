"""Tuberculosis transmission in Ethiopia, with a digital adherence technology from 2023.

A reconstruction of the model in the supplement of Goscé et al. (2024). States are people and
rates are per year. Names ending in _x belong to treatment with the technology.
"""

import calib

CHILDREN, ADULTS = 40_955_000, 50_863_000
ON_TREATMENT = 95_169  # New pulmonary notifications in one year.
CHILD_SHARE_OF_CASES = 0.105
CHILD_SHARE_OF_INFECTION = 0.114
BCG = 1 - 0.70 * 0.71  # Coverage times protection.
AGEING = 0.059
RETURN_TO_LATENCY = 0.5
ROLL_OUT = 2023

model = calib.CompartmentModel(start=2011, end=2036)
p = model.parameters
age = model.stratum("age", ["child", "adult"])

# The population in 2011. The prevalence survey covered adults only.
cases = age.each([CHILD_SHARE_OF_CASES, 1 - CHILD_SHARE_OF_CASES])
people = age.each([CHILDREN, ADULTS])
infected = age.each([CHILD_SHARE_OF_INFECTION, 1 - CHILD_SHARE_OF_INFECTION]) * p.ltbi0
infected *= CHILDREN + ADULTS
recent = p.recent0 * people
diseased = cases * p.prev0 * 1e-5 * ADULTS / (1 - CHILD_SHARE_OF_CASES)
treated = cases * ON_TREATMENT

S = model.state("S", people - infected - diseased - treated, by=age)  # never infected
E = model.state("E", recent, by=age)  # early infection
L = model.state("L", infected - recent, by=age)  # late infection
D = model.state("D", diseased, by=age)  # undiagnosed disease
T = model.state("T", treated, by=age)  # on standard treatment
Tx = model.state("Tx", by=age)  # on treatment with the technology
F = model.state("F", by=age)  # lost to follow-up
Rn = model.state("Rn", by=age)  # self-cured
R = model.state("R", by=age)  # cured by standard treatment
Rx = model.state("Rx", by=age)  # cured with the technology
everyone = (S, E, L, D, T, Tx, F, Rn, R, Rx)
N = sum(everyone[1:], S).sum()

# Births, ageing and background deaths. The death rates of D, F, T and Tx already include these.
model.flow(None, S["child"], amount=p.pi * N)
for state in everyone:
    model.flow(state["child"], state["adult"], rate=AGEING)
for state in (S, E, L, Rn, R, Rx):
    model.flow(state, None, rate=p.mu)

# Infection and disease.
force = age.each([BCG * p.beta1, p.beta2]) * (D.sum() / N)
model.flow(S, E, rate=force)
model.flow(L, E, rate=p.alpha * force)
model.flow(Rn, E, rate=p.alpha * force)
model.flow(E, L, rate=p.omega)
onset = (
    model.flow(E, D, rate=p.p)
    + model.flow(L, D, rate=p.nu)
    + model.flow(Rn, D, rate=p.rho_n)
    + model.flow(R, D, rate=p.rho)
    + model.flow(Rx, D, rate=p.rho_x)
)
model.flow(D, Rn, rate=p.tau_n)
for state in (Rn, R, Rx):
    model.flow(state, L, rate=RETURN_TO_LATENCY)
died_untreated = model.flow(D, None, rate=p.mu_n) + model.flow(F, None, rate=p.mu_n)

# Treatment. At the roll-out, current patients move to the technology too.
coverage = p.coverage * (model.time >= ROLL_OUT)
model.event(T, Tx, at=ROLL_OUT, share=p.coverage)
for state, detection in ((D, p.sigma), (F, p.sigma_f)):
    model.flow(state, T, rate=p.q * detection * (1 - coverage))
    model.flow(state, Tx, rate=p.q * detection * coverage)
completed, completed_x = model.flow(T, R, rate=p.tau), model.flow(Tx, Rx, rate=p.tau_x)
died, died_x = model.flow(T, None, rate=p.mu_t), model.flow(Tx, None, rate=p.mu_x)
lost, lost_x = model.flow(T, F, rate=p.f), model.flow(Tx, F, rate=p.f_x)

spending = (
    completed * p.cost_completed
    + died * p.cost_died
    + lost * p.cost_lost
    + completed_x * p.cost_completed_x
    + died_x * p.cost_died_x
    + lost_x * p.cost_lost_x
)
incidence = model.integral(onset.sum())
deaths = model.integral((died_untreated + died + died_x).sum())
years_on_treatment = model.integral((T + Tx).sum())
cost = model.integral(spending.sum())

model.output("incidence", incidence)
model.output("deaths", deaths)
model.output("lost", model.integral((lost + lost_x).sum()))
model.output("completed", model.integral((completed + completed_x).sum()))
model.output("died_on_treatment", model.integral((died + died_x).sum()))
model.output("years_on_treatment", years_on_treatment)
model.output("cost", cost)
model.output("cost_per_case", cost / incidence)
model.output("dalys", p.life_years_lost * deaths + p.treatment_disability * years_on_treatment)
model.output("population", N)
