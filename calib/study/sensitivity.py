"""The sensitivity stage of a study: the base case, its sweeps, and named scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from calib.decision.comparison import Comparison, Outputs, Valuation
from calib.decision.frontier import icer_table
from calib.errors import AnalysisError, InputError
from calib.findings import Findings
from calib.inputs.keys import Key, key_at
from calib.seeds import run_seeds
from calib.sensitivity import sweeps
from calib.sensitivity.sobol import sobol
from calib.sensitivity.subject import COST, EFFECT, ICER, NET_BENEFIT, Measure, Subject
from calib.study.decision import Simulated, acceptability, analyse, at_thresholds, simulate_draws
from calib.study.economics import Economics, require_known
from calib.study.plan import Plan
from calib.study.preflight import absent
from calib.study.sensitivity_keys import Scenario, Sensitivity, Sobol, Tornado

BASE_CASE = "base case"
_QUICK_SAMPLES = 256


def _tornadoes(keys: Sensitivity, economics: Economics) -> list[Tornado]:
    if keys.tornado is not None:
        return keys.tornado
    return [Tornado()] if economics.decision else []


def _at_times(entry: Sobol) -> list[Measure]:
    return [Measure(entry.on, time) for time in entry.time] or [Measure(entry.on)]


def _measures(keys: Sensitivity, economics: Economics) -> Iterator[tuple[str, Measure]]:
    for key, entries in (("tornado", _tornadoes(keys, economics)), ("two_way", keys.two_way)):
        yield from ((key, Measure(entry.on, entry.time)) for entry in entries)
    for entry in keys.sobol:
        yield from (("sobol", measure) for measure in _at_times(entry))
    yield from (("break_even", Measure(NET_BENEFIT)) for _ in keys.break_even)


def sensitivity_outputs(plan: Plan) -> list[str]:
    """The outputs of the model that [sensitivity] names."""
    keys, economics = plan.study.keys.sensitivity, plan.economics
    if keys is None or economics is None:
        return []
    own = (NET_BENEFIT, ICER, COST, EFFECT) if economics.decision else (NET_BENEFIT, ICER)
    named = [measure.on for _, measure in _measures(keys, economics) if measure.on not in own]
    for scenario in keys.scenarios.values():
        named += filter(None, (scenario.cost_output, scenario.effect_output))
    return named


def check_sensitivity(plan: Plan, outputs: Sequence[Key]) -> None:
    """Refuse, before any long work, whatever could not be carried out."""
    keys, economics, priors = plan.study.keys.sensitivity, plan.economics, plan.all_priors
    if keys is None or economics is None:
        return
    place, valuation = plan.study.place, economics.valuation
    measures = list(_measures(keys, economics))
    if not measures and not economics.decision:
        raise InputError(
            place("sensitivity"), "it asks for nothing", 'Add tornado = { on = "..." }.'
        )
    for key, measure in measures:
        _check_measure(measure, key, economics, outputs, place(f"sensitivity.{key}"))
    require_known(keys.ranges, priors.names, "parameter", place("sensitivity.ranges"))
    for entry in (*_tornadoes(keys, economics), *keys.two_way, *keys.break_even, *keys.sobol):
        here = f"{place('sensitivity')}, {type(entry).__name__.lower()}"
        names = getattr(entry, "parameters", None) or list(
            filter(None, [getattr(entry, "parameter", "")])
        )
        require_known(names, priors.names, "parameter", here)
        ranged = [*priors.uncertain, *keys.ranges]
        if not (getattr(entry, "change", None) or getattr(entry, "range", None)):
            for name in (name for name in names or ranged[:1] or ["each"] if name not in ranged):
                raise InputError(here, f"{name} is fixed", "Give it limits in sensitivity.ranges.")
        strategies, incremental = (
            getattr(entry, "strategies", []),
            Measure(getattr(entry, "on", ICER)),
        )
        allowed = [s.name for s in economics.strategies if s.name]
        if incremental.is_incremental:
            allowed.remove(str(economics.comparator.name))
        require_known(strategies, allowed, "strategy to follow named", here)
    for name, scenario in keys.scenarios.items():
        here = place(f"sensitivity.scenarios.{name}")
        if not economics.decision or name == BASE_CASE:
            raise InputError(
                here,
                f"a scenario needs a [decision] and a name other than '{BASE_CASE}'",
                "Add the one, or change the other.",
            )
        require_known(scenario.parameters, priors.names, "parameter", here)
        _valuation(valuation, scenario).check(outputs, here)


def _check_measure(
    measure: Measure, key: str, economics: Economics, outputs: Sequence[Key], place: str
) -> None:
    if measure.is_incremental:
        if not economics.decision or measure.time is not None:
            remedy = 'Add a [decision] and give no time, or set on = "an output of the model".'
            raise InputError(place, f"{measure.on} cannot be worked out here", remedy)
        if measure.on == ICER and key != "tornado":
            raise InputError(place, "an ICER jumps where effects are equal", "Use net benefit.")
        return
    valued = {COST: economics.valuation.cost, EFFECT: economics.valuation.effect}
    wanted = key_at(valued.get(measure.on) or measure.on, measure.time)
    if wanted[0] not in dict(outputs) or (measure.time is not None and wanted not in outputs):
        raise InputError(place, *absent(wanted, outputs))


def _valuation(usual: Valuation, scenario: Scenario) -> Valuation:
    rates, years = scenario.discount, scenario.years
    return Valuation(
        scenario.cost_output or usual.cost,
        scenario.effect_output or usual.effect,
        (rates.cost, rates.effect) if rates else usual.discount,
        (years[0], years[1]) if years else usual.years,
    )


def _base_and_ranges(
    plan: Plan, calibrated: xr.Dataset | None
) -> tuple[dict[str, float], dict[str, sweeps.Range]]:
    base, ranges = plan.all_priors.base_case, {}
    for row in plan.all_priors.rows:
        if calibrated is not None and row.name in plan.priors.uncertain:
            base[row.name] = float(calibrated[row.name].mean())
            low, high = np.quantile(calibrated[row.name], [0.025, 0.975])
        elif row.distribution is None:
            continue
        elif row.distribution.family in ("uniform", "triangular"):
            low, high = row.distribution.support
        else:
            low, high = row.distribution.scipy.ppf([0.025, 0.975])
        ranges[row.name] = float(low), float(high)
    return base, ranges


def sensitivity_stage(
    plan: Plan,
    comparison: Comparison,
    calibrated: xr.Dataset | None,
    fitted: dict[str, float],
    psa: Simulated | None,
) -> Findings:
    """The base case is the mean of `calibrated` draws, or else the `fitted` or stated values."""
    keys, economics = plan.study.keys.sensitivity, plan.economics
    assert keys and economics
    base, ranges = _base_and_ranges(plan, calibrated)
    base |= fitted if calibrated is None else {}
    given = {name: (low, high) for name, (low, high) in keys.ranges.items()}
    ranges |= given
    decision = economics.decision
    threshold = (
        keys.threshold if keys.threshold is not None or not decision else decision.thresholds[0]
    )
    sign = -1.0 if decision and decision.effect == "dalys" else 1.0
    seed = int(run_seeds(1, plan.seed, "sensitivity")[0])
    subject = Subject(
        comparison,
        economics.valuation,
        plan.all_priors,
        base,
        economics.reference,
        sign,
        threshold or 0.0,
        seed,
    )
    parts: dict[str, list[pd.DataFrame]] = {}

    def add(name: str, table: pd.DataFrame) -> None:
        parts.setdefault(name, []).append(table)

    for name, scenario in {BASE_CASE: Scenario(), **keys.scenarios}.items():
        for table, rows in _scenario(plan, subject, scenario, psa if keys.scenarios else None):
            add(table, rows.assign(scenario=name))
    for number, tornado in enumerate(_tornadoes(keys, economics), 1):
        ends = {name: ranges.get(name, (0, 0)) for name in tornado.parameters or ranges}
        if change := tornado.change:
            ends = {
                n: (base[n] - change * abs(base[n]), base[n] + change * abs(base[n]))
                for n in ends or base
            }
        measure = Measure(tornado.on, tornado.time)
        add(
            "tornado",
            sweeps.one_way(subject, ends, measure, tornado.strategies).assign(analysis=number),
        )
    for number, pair in enumerate(keys.two_way, 1):
        ends = {name: ranges[name] for name in pair.parameters}
        add(
            "two_way",
            sweeps.two_way(subject, ends, Measure(pair.on, pair.time)).assign(analysis=number),
        )
    for search in keys.break_even:
        low, high = search.range or ranges[search.parameter]
        add(
            "break_even",
            sweeps.break_even(subject, search.parameter, (low, high), search.strategies),
        )
    for number, entry in enumerate(keys.sobol, 1):
        samples = min(entry.samples, _QUICK_SAMPLES) if plan.quick else entry.samples
        names = entry.parameters or list(ranges)
        add(
            "sobol",
            sobol(subject, names, given, _at_times(entry), entry.strategies, samples).assign(
                analysis=number
            ),
        )
    facts = {"threshold": threshold, "calibrated": calibrated is not None, "fitted": bool(fitted)}
    tables = {name: pd.concat(rows, ignore_index=True) for name, rows in parts.items()}
    return Findings(tables, {}, {"sensitivity": facts}, list(dict.fromkeys(subject.warnings)))


def _scenario(
    plan: Plan, subject: Subject, scenario: Scenario, psa: Simulated | None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """A scenario's tables at the base values and, given the decision's runs, over its draws."""
    economics, names = plan.economics, subject.comparison.names
    assert economics
    subject = replace(subject, valuation=_valuation(subject.valuation, scenario))
    outputs = subject.run(scenario.parameters, 1)
    if outputs.failures:
        reasons = subject.comparison.explain(outputs.failures)
        raise AnalysisError(f"The model fails at the base values of a scenario ({reasons}).")
    totals = [
        {"output": output, "strategy": name, "value": value}
        for output in dict(outputs.keys)
        for name, value in zip(names, subject.measure(outputs, Measure(output))[0], strict=True)
    ]
    yield "base_case_outputs", pd.DataFrame(totals)
    if economics.decision:
        yield "base_case", _base_case(subject, economics, outputs)
    if psa and economics.decision:
        if scenario.parameters:
            psa = simulate_draws(
                plan, subject.comparison, psa.draws, "Scenario", scenario.parameters
            )
            subject.warnings.extend(psa.account.warnings)
        analysis = analyse(plan, replace(economics, valuation=subject.valuation), psa)
        status = analysis.icer[["strategy", "status", "icer"]].rename(
            columns={"icer": "frontier_icer"}
        )
        yield "scenario_ceac", acceptability(analysis)
        asked = at_thresholds(analysis)
        yield (
            "scenarios",
            asked.merge(analysis.increments)
            .merge(status)
            .merge(analysis.evpi[["threshold", "evpi"]]),
        )


def _base_case(subject: Subject, economics: Economics, outputs: Outputs) -> pd.DataFrame:
    """The ICER table, with each strategy's position against the comparator beside it."""
    keys, names = economics.decision, subject.comparison.names
    assert keys
    cost, effect = (pd.Series(total[0], names) for total in outputs.totals(subject.valuation))
    comparator = names[economics.reference]
    table = icer_table(
        cost, effect, effect=keys.effect, comparator=comparator, effect_unit=keys.effect_unit
    )
    extra, gain = (values[0] for values in subject.increments(outputs))
    ratio = subject.measure(outputs, Measure(ICER))[0]
    against = {
        "strategy": names,
        "cost_against_comparator": extra,
        "gain_against_comparator": gain,
        "icer_against_comparator": np.where(ratio > 0, ratio, np.nan),
        "quadrant": [
            "comparator" if name == comparator else subject.quadrants(outputs, s)[0]
            for s, name in enumerate(names)
        ],
    }
    return table.merge(pd.DataFrame(against))
