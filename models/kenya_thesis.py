"""The transmission model's results in the forms in which de Nooy (2024) reports them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kenya_transmission import model, transmission

import calib

THESIS = Path(__file__).parent / "../priors/kenya-diagnostics-thesis.csv"
_TO_3000 = transmission(3000, every=10)


@calib.batched
def experiment(params: Mapping[str, Any]) -> dict[str, Any]:
    """Cases and deaths in each year to 2040, whose totals are the counts at the start of 2041."""
    run = calib.run_model(model, params)
    found: dict[str, Any] = {}
    for name in ("incidence", "deaths"):
        *before, found[f"{name}_2041"] = run[name].values.T
        found[name] = dict(enumerate(before, 2000))
    return found


@calib.batched
def departure(params: Mapping[str, Any]) -> dict[str, Any]:
    """The tornado's measure: the mean absolute change in incidence from 2000 to 2021."""
    base = calib.run_model(model, calib.read_priors(THESIS).base_case)
    change = calib.run_model(model, params)["incidence"] - base["incidence"]
    return {"incidence_change": abs(change).sel(time=slice(2000, 2021)).mean("time").values}


@calib.batched
def long_run(params: Mapping[str, Any]) -> dict[str, Any]:
    """The stocks in each decade from 2950 to 3000, and the final reproduction number."""
    run = calib.run_model(_TO_3000, params)
    return {
        f"{stock}_{year}": run[stock].sel(time=year).values
        for year in range(2950, 3001, 10)
        for stock in ("susceptible", "latent", "active", "treated")
    } | {"reproduction_number": run["reproduction_number"].sel(time=3000).values}
