"""Priors, runs and emulators as plain arrays and facts, and back again. Nothing is pickled."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from calib.emulation.emulator import Emulator
from calib.emulation.process import GaussianProcess
from calib.emulation.scales import has_tails
from calib.emulation.transforms import Transform
from calib.findings import Findings
from calib.inputs.distributions import Distribution
from calib.inputs.priors import Prior, Priors
from calib.matching.region import Constraint, FailureZone, Region
from calib.simulate.problem import KnownRuns

KEY = "history_match"
RUNS, EMULATORS = f"{KEY}_runs", f"{KEY}_emulators"


def store(priors: Priors, region: Region, runs: KnownRuns) -> tuple[dict[str, Any], dict[str, Any]]:
    """The facts and the groups. The region is None among the facts if it cannot be stored."""
    groups = {
        RUNS: xr.Dataset(
            {
                "points": (("run", "coordinate"), runs.points),
                "outputs": (("run", "target"), runs.outputs),
                "from_prior": ("run", runs.from_prior.astype(np.int8)),
            }
        )
    }
    emulators: list[Emulator] = []

    def described(emulator: Emulator | None) -> dict[str, Any] | None:
        if emulator is None:
            return None
        emulators.append(emulator)
        transform = asdict(emulator.transform)
        return {"index": len(emulators) - 1, "widening": emulator.widening, "transform": transform}

    constraints = [
        vars(c) | {"emulator": described(c.emulator), "scatter": described(c.scatter)}
        for c in region.constraints
    ]
    zone = region.failures and vars(region.failures) | {
        "emulator": described(region.failures.emulator)
    }
    facts = {"priors": [_prior_facts(row) for row in priors.rows], "region": None}
    if all(type(emulator.model) is GaussianProcess for emulator in emulators):
        stored = {"misses": int(region.misses), "constraints": constraints, "failures": zone}
        if emulators:
            groups[EMULATORS] = _arrays(emulators)
        return facts | {"region": stored}, groups
    return facts, groups


def _prior_facts(row: Prior) -> dict[str, Any]:
    fitted = row.distribution and [
        row.distribution.family,
        [*map(float, row.distribution.arguments)],
    ]
    return {"name": row.name, "value": row.value, "distribution": fitted, "group": row.group}


def _arrays(emulators: list[Emulator]) -> xr.Dataset:
    """The emulators' training runs end to end, each pointing at a row of their shared inputs."""
    position: dict[bytes, int] = {}
    rows = [position.setdefault(x.tobytes(), len(position)) for e in emulators for x in e.model.X]
    return xr.Dataset(
        {
            "inputs": (("set", "coordinate"), np.array([np.frombuffer(x) for x in position])),
            "set_of": ("entry", np.array(rows)),
            "output": ("entry", np.concatenate([e.model.Y[:, 0] for e in emulators])),
            "held_out_mean": ("entry", np.concatenate([e.held_out_mean for e in emulators])),
            "held_out_sd": ("entry", np.concatenate([e.held_out_sd for e in emulators])),
            "entries": ("emulator", np.array([len(e.held_out_sd) for e in emulators])),
            "hyperparameters": (
                ("emulator", "hyperparameter"),
                np.array([e.model.hyperparameters for e in emulators]),
            ),
        }
    )


def restore(findings: Findings) -> tuple[Priors, Region | None, KnownRuns]:
    facts, group = findings.facts[KEY], findings.groups[RUNS]
    rows = []
    for row in facts["priors"]:
        fitted = row["distribution"]
        distribution = fitted and Distribution(fitted[0], tuple(fitted[1]))
        rows.append(Prior(**(row | {"distribution": distribution})))
    priors = Priors(tuple(rows))
    runs = KnownRuns(
        group["points"].values, group["outputs"].values, group["from_prior"].values > 0
    )
    if (stored := facts["region"]) is None:
        return priors, None, runs
    arrays = {name: part.values for name, part in findings.groups.get(EMULATORS, {}).items()}

    def emulator(described: dict[str, Any] | None) -> Any:
        if described is None:
            return None
        index = described["index"]
        start = int(arrays["entries"][:index].sum())
        own = slice(start, start + int(arrays["entries"][index]))
        inputs = arrays["inputs"][arrays["set_of"][own]]
        process = GaussianProcess(inputs, arrays["output"][own], arrays["hyperparameters"][index])
        return Emulator(
            process,
            Transform(**described["transform"]),
            described["widening"],
            process.X,
            process.Y[:, 0],
            arrays["held_out_mean"][own],
            arrays["held_out_sd"][own],
        )

    constraints = tuple(
        Constraint(**(c | {"emulator": emulator(c["emulator"]), "scatter": emulator(c["scatter"])}))
        for c in stored["constraints"]
    )
    zone = stored["failures"]
    zone = zone and FailureZone(**(zone | {"emulator": emulator(zone["emulator"])}))
    return priors, Region(has_tails(priors), stored["misses"], constraints, zone), runs
