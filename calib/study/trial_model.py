"""A trial study's main model in PyMC, for those who want to change it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from calib.errors import InputError
from calib.mcmc.versions import group
from calib.study.file import read_study
from calib.study.trial import read_trial
from calib.trial.data import Sample
from calib.trial.means import marginal_means
from calib.trial.model import build_model
from calib.trial.priors import Specification


@dataclass(frozen=True, repr=False)
class TrialModel:
    """`pymc` is a `pymc.Model`, whose variables are named as in the report's table of priors."""

    pymc: Any
    _sample: Sample
    _spec: Specification

    def means(self, trace: Any) -> xr.Dataset:
        """Each arm's marginal `cost` and `effect`, ready for `cea`, from a sampler's result."""
        draws = trace if isinstance(trace, xr.Dataset) else group(trace, "posterior")
        if absent := [name for name in self._spec.priors if name not in draws]:
            raise InputError("the trace", f"it has no '{absent[0]}'", "Store every variable.")
        return marginal_means(self._sample, self._spec, draws).isel(group=0, drop=True)


def trial_models(study: str | Path, *, seed: int | None = None) -> list[TrialModel]:
    """The main analysis of a trial study: one model, or one for each imputed data set."""
    file = read_study(study)[0]
    if file.keys.trial is None:
        raise InputError(str(file.path), "it has no [trial] table", "Give a trial's study file.")
    main = read_trial(file, file.table, file.keys.seed if seed is None else seed).analyses[0]
    return [TrialModel(build_model(each, main.spec), each, main.spec) for each in main.samples]
