"""The decision stage: carry parameter draws, with their ids, through every strategy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from calib.decision import projection
from calib.decision.analysis import CostEffectiveness, cea
from calib.decision.comparison import Comparison, Outputs
from calib.errors import AnalysisError
from calib.findings import Findings
from calib.seeds import generator, run_seeds
from calib.simulate.command import Command
from calib.simulate.protocol import Simulator
from calib.study.economics import Economics
from calib.study.plan import Plan

_DRAWS_IN_BATCHES, _DRAWS_ONE_BY_ONE, _QUICK_DRAWS = 10_000, 2_000, 1_000
_MOST_FAILED = 0.05
_FEWEST_MATCHES_BESIDE = 200


def runs_in_batches(simulator: Simulator) -> bool:
    return getattr(simulator, "batch_size", 2) > 1 and not isinstance(simulator, Command)


def parameter_draws(plan: Plan, findings: Findings) -> dict[str, xr.Dataset]:
    """Draws of the uncertain parameters by their basis. The decision rests on the first."""
    assert plan.economics
    quick_model = runs_in_batches(plan.model.simulator)
    most = plan.economics.keys.draws or (_DRAWS_IN_BATCHES if quick_model else _DRAWS_ONE_BY_ONE)
    most = min(most, _QUICK_DRAWS) if plan.quick else most
    names, bases = plan.priors.uncertain, {}
    if "posterior" in findings.groups:
        bases["posterior"] = findings.groups["posterior"][names]
    if (matches := findings.tables.get("matches")) is not None:
        if not bases and len(matches) < 2:
            raise AnalysisError(
                "The history match found too few matches to carry into a decision. Raise its "
                "max_runs, or add a [posterior] table."
            )
        if not bases or (quick_model and len(matches) >= _FEWEST_MATCHES_BESIDE):
            bases["matches"] = xr.Dataset.from_dataframe(matches[names].rename_axis("draw"))
    if not bases:
        bases["priors"] = plan.priors.sample(most, seed=generator(plan.seed, "psa"))[names]
    return {basis: _with_later(_thinned(draws, most), plan) for basis, draws in bases.items()}


def _thinned(draws: xr.Dataset, most: int) -> xr.Dataset:
    length = draws.sizes["draw"]
    kept = min(max(most // draws.sizes.get("chain", 1), 1), length)
    return draws.isel(draw=np.arange(kept) * length // kept)


def _with_later(draws: xr.Dataset, plan: Plan) -> xr.Dataset:
    """Add the parameters that are not calibrated, drawn independently."""
    sizes = {dim: draws.sizes[dim] for dim in ("chain", "draw") if dim in draws.dims}
    count = int(np.prod(list(sizes.values())))
    later = plan.later_priors.sample(count, seed=generator(plan.seed, "psa", "later"))
    shaped = {
        name: (tuple(sizes), later[name].values.reshape(tuple(sizes.values())))
        for name in plan.later_priors.uncertain
    }
    return draws.transpose(*sizes).assign(shaped).drop_attrs()


def simulate_draws(
    plan: Plan, comparison: Comparison, draws: xr.Dataset, description: str
) -> tuple[xr.Dataset, Outputs, Findings]:
    """The draws for which every strategy ran, their outputs, and an account of any others."""
    flat = {str(name): values.values.ravel() for name, values in draws.items()}
    count = len(next(iter(flat.values())))
    seeds = run_seeds(count, plan.seed, "psa")
    outputs = comparison.simulate(plan.all_priors.base_case | flat, seeds, description)
    account = Findings(notes=list(outputs.notes))
    if not outputs.failures:
        return draws, outputs, account
    failed = sorted({row for row, _ in outputs.failures})
    what = (
        f"The model failed on {len(failed):,} of {count:,} draws "
        f"({comparison.explain(outputs.failures)})."
    )
    if len(failed) > _MOST_FAILED * count:
        raise AnalysisError(f"{what} Correct the model, or narrow the priors.")
    account.warnings.append(
        f"{what} They are left out for every strategy, which may bias the results; "
        "failed_draws.csv lists them."
    )
    ids = draws.to_dataframe(dim_order=list(draws[next(iter(flat))].dims)).reset_index()
    account.tables["failed_draws"] = pd.DataFrame(
        ids.iloc[row].to_dict() | {"strategy": comparison.names[s], "failure": why}
        for (row, s), why in outputs.failures.items()
    )
    kept = ids.drop(index=failed)
    if "chain" in kept:  # The chains are no longer equally long, so they are laid end to end.
        kept = kept.rename(columns={"draw": "draw_in_chain"}).rename_axis("draw")
        draws = xr.Dataset.from_dataframe(kept).set_coords(["chain", "draw_in_chain"])
    else:
        draws = xr.Dataset.from_dataframe(kept.set_index("draw"))
    return draws, replace(outputs, values=np.delete(outputs.values, failed, axis=0)), account


def labelled(values: np.ndarray, draws: xr.Dataset, strategies: list[str]) -> xr.DataArray:
    """An array of (sets, strategies) under the ids of the draws."""
    like = next(iter(draws.values()))
    return xr.DataArray(
        values.reshape(*like.shape, len(strategies)),
        dims=(*like.dims, "strategy"),
        coords={**like.coords, "strategy": strategies},
    )


def analyse(
    plan: Plan, economics: Economics, draws: xr.Dataset, outputs: Outputs, *, information: bool
) -> CostEffectiveness:
    """With `information`, the value of learning about parameters is worked out too."""
    keys, names = economics.keys, [str(strategy.name) for strategy in economics.strategies]
    costs, effects = outputs.totals(economics.valuation)
    return cea(
        labelled(costs, draws, names),
        labelled(effects, draws, names),
        thresholds=keys.thresholds,
        effect=keys.effect,
        comparator=keys.comparator,
        parameters=draws if information else None,
        groups=keys.groups if information else None,
        designs=economics.designs if information else (),
        population=keys.population,
        currency=keys.currency,
        effect_unit=keys.effect_unit,
        seed=plan.seed,
    )


def decision_stage(plan: Plan, comparison: Comparison, bases: dict[str, xr.Dataset]) -> Findings:
    economics = plan.economics
    assert economics
    findings = Findings()
    parts: list[dict[str, pd.DataFrame]] = []
    for basis, offered in bases.items():
        description = f"Running the strategies on the {basis}"
        draws, outputs, account = simulate_draws(plan, comparison, offered, description)
        analysis = analyse(plan, economics, draws, outputs, information=not parts)
        tables, totals = _consequences(economics, comparison.names, outputs, analysis)
        if not parts:
            with comparison.runner.progress.task("Valuing the strategies and further research"):
                findings = analysis.findings()
            findings.groups["psa_totals"] = xr.Dataset(
                {
                    "total": xr.concat(
                        [labelled(t, draws, comparison.names) for t in totals.values()], "output"
                    )
                },
                coords={"output": list(totals)},
            )
        findings = account | findings
        parts.append({name: table.assign(basis=basis) for name, table in tables.items()})
    for name in parts[0]:
        findings.tables[name] = pd.concat([part[name] for part in parts], ignore_index=True)
    keys, valuation = economics.keys, economics.valuation
    findings.facts["projection"] = {
        "bases": list(bases),
        "cost": valuation.cost,
        "effect": valuation.effect,
        "averted": keys.averted,
        "discount": valuation.discount,
        "years": valuation.span(comparison.keys),
        "price_year": keys.price_year,
        "perspective": keys.perspective,
        "settings": {str(s.name): dict(s.settings) for s in economics.strategies},
    }
    return findings


def _consequences(
    economics: Economics, names: list[str], outputs: Outputs, analysis: CostEffectiveness
) -> tuple[dict[str, pd.DataFrame], dict[str, np.ndarray]]:
    """The tables that are made for every basis, and each output's total for each draw."""
    valuation, reference = economics.valuation, economics.reference
    totals = {name: outputs.total(valuation, name) for name in dict(outputs.keys)}
    totals[valuation.cost], totals[valuation.effect] = outputs.totals(valuation)
    averted = projection.averted(totals, names, reference)
    valued = averted["output"].isin([valuation.cost, valuation.effect])
    columns = ["threshold", "strategy", "probability"]
    best = analysis.ceac[[*columns, "optimal"]]
    best = best[best["threshold"].isin(analysis.thresholds)]
    pairwise = analysis.pairwise_ceac[columns].rename(columns={"probability": "pairwise"})
    tables = {
        "projections": projection.projections(outputs, names, reference),
        "averted": averted.assign(discounted=valued & any(valuation.discount or ())),
        "decision_by_basis": best.merge(pairwise, how="left").assign(draws=len(outputs.values)),
    }
    if uptake := economics.keys.uptake:
        tables["uptake"] = projection.uptake(
            outputs, valuation, names, reference, uptake.shares, uptake.year
        )
    return tables, totals
