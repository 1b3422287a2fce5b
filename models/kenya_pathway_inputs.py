"""The patient pathway's parameters: their four groups, the scenarios, and their checks.

A name such as `sens_xpert` applies to everyone, and `sens_xpert_hiv_pos_ptb` to one group in its
place. People without tuberculosis take the pulmonary group of their HIV status.
"""

import difflib
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import calib

GROUPS = ("hiv_neg_ptb", "hiv_pos_ptb", "hiv_neg_eptb", "hiv_pos_eptb")
_STATUSES = ("ptb", "eptb", "tb_negative")
# HIV, the position in _STATUSES, and rifampicin resistance.
STRATA = np.array(list(itertools.product(range(2), range(3), range(2))))

_TESTS = ("xpert", "smear", "other", "screen", "triage", "rif_xpert", "rif_external")
_STEPS = (
    *("visit", "screen", "triage", "test_offered", "patient_referral", "no_sample"),
    *("sample_referral", "sample_lab", "encounter_res", "return_results", "emp"),
    *("xpert", "smear", "other"),
    *("rif_included", "rif_onsite", "visit_rif", "encounter_res_rif", "return_rif_res"),
)
_WAITS = (
    *("seek_care", "screen", "triage", "offer_confirmatory", "site_referral_visit"),
    *("new_sample_visit", "sample_testing", "collect_result", "rif_visit", "collect_rif_results"),
)
_BY_GROUP = (
    "prev",
    *(f"{accuracy}_{test}" for test in _TESTS for accuracy in ("sens", "spec")),
    *(f"p_{step}" for step in _STEPS),
    *(f"time_{wait}" for wait in _WAITS),
)
_DEFAULTS = {"p_emp_no_tb": "p_emp", "sens_swab": "sens_xpert", "spec_swab": "spec_xpert"}
_SWITCHES = ("use_screen", "use_triage", "use_confirmatory", "use_rifampicin")
_FOR_ALL = ("propHIV", "propRifRes", "scenario", *_SWITCHES)
_KNOWN = {*_FOR_ALL} | {
    name + suffix
    for name in (*_BY_GROUP, *_DEFAULTS)
    for suffix in ("", *(f"_{g}" for g in GROUPS))
}

_XPERT = {"p_xpert": 1.0, "p_smear": 0.0, "p_other": 0.0}
_ON_SITE = _XPERT | {"p_sample_referral": 0.0}
_SAME_VISIT = _ON_SITE | {"p_patient_referral": 0.0, "p_encounter_res": 1.0}
_WITH_SPUTUM = (_XPERT, _ON_SITE, _SAME_VISIT)
# The baseline; three ways to deliver Xpert; and the same three with tongue swabs.
SCENARIOS = ({}, *_WITH_SPUTUM, *(way | {"p_test_offered": 0.95} for way in _WITH_SPUTUM))


class Inputs:
    """The parameters of some people, each given by a row of `STRATA`."""

    def __init__(self, params: Mapping[str, float], strata: NDArray[np.int64]) -> None:
        _check(params)
        self._params, self._by_group = params, _in_scenario(params)
        hiv, self._status, resistant = STRATA.astype(np.int8).T[:, strata]
        self._group = (hiv + 2 * (self._status == 1)).astype(np.intp)
        self.has_hiv, self.has_tb, self.is_resistant = hiv == 1, self._status < 2, resistant == 1

    def __getitem__(self, name: str) -> Any:
        """A value for each person, or one number where the groups agree."""
        values = self._by_group[name]
        return values[0] if (values == values[0]).all() else values[self._group]

    def uses(self, module: str) -> bool:
        return bool(self._params[f"use_{module}"])

    @property
    def status(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self._status, pd.Index(_STATUSES))

    def shares(self) -> NDArray[np.float64]:
        """The chance that a person with symptoms is in each one's stratum."""
        hiv, prevalence = self._params["propHIV"], self._by_group["prev"].reshape(2, 2)
        by_status = np.vstack([prevalence, 1 - prevalence.sum(axis=0)])
        resistance = self._params["propRifRes"] * self.has_tb
        return (
            np.where(self.has_hiv, hiv, 1 - hiv)
            * by_status[self._status, self.has_hiv.astype(int)]
            * np.where(self.is_resistant, resistance, 1 - resistance)
        )


def _refuse(cause: str, remedy: str) -> calib.InputError:
    return calib.InputError("the pathway's parameters", cause, remedy)


def _check(params: Mapping[str, float]) -> None:
    for name in _FOR_ALL:
        if name not in params:
            raise _refuse(f"'{name}' has no value", "Add it to the table.")
    for name, value in params.items():
        if name not in _KNOWN:  # Otherwise a misspelt group would quietly keep the common value.
            near = difflib.get_close_matches(name, _KNOWN, n=1)
            raise _refuse(
                f"'{name}' is unknown", f"Did you mean '{near[0]}'?" if near else "Remove it."
            )
        if name == "scenario":
            sound, remedy = value in range(len(SCENARIOS)), "Give a whole number from 0 to 6."
        elif name in _SWITCHES:
            sound, remedy = value in (0, 1), "Give 1 for on or 0 for off."
        elif name.startswith("time_"):
            sound, remedy = 0 <= value < math.inf, "Give a number of days, zero or more."
        else:
            sound, remedy = 0 <= value <= 1, "Give a probability from 0 to 1."
        if not sound:
            raise _refuse(f"{name} is {value:g}", remedy)


def _in_scenario(params: Mapping[str, float]) -> dict[str, NDArray[np.float64]]:
    """Each parameter's value in the four groups, once the scenario has made its changes."""
    table: dict[str, NDArray[np.float64]] = {}
    for name in (*_BY_GROUP, *_DEFAULTS):
        common = params.get(name, math.nan)
        table[name] = np.array([params.get(f"{name}_{g}", common) for g in GROUPS], dtype=float)
        if name in _DEFAULTS:
            table[name] = np.where(np.isnan(table[name]), table[_DEFAULTS[name]], table[name])
        for group in np.array(GROUPS)[np.isnan(table[name])]:
            raise _refuse(f"'{name}' has no value for {group}", f"Add {name} or {name}_{group}.")
    if not np.allclose(table["p_xpert"] + table["p_smear"] + table["p_other"], 1, rtol=0):
        raise _refuse("p_xpert, p_smear and p_other do not add up to 1", "Correct the mix.")
    if (table["prev"].reshape(2, 2).sum(axis=0) > 1).any():
        raise _refuse("the two prevalences of one HIV status exceed 1", "Correct prev.")
    scenario = int(params["scenario"])
    table |= {name: np.full(len(GROUPS), value) for name, value in SCENARIOS[scenario].items()}
    if scenario > len(_WITH_SPUTUM):  # A swab finds pulmonary disease only.
        table["p_no_sample"][:2] = 0
        for accuracy in ("sens", "spec"):
            table[f"{accuracy}_xpert"][:2] = table[f"{accuracy}_swab"][:2]
    return table
