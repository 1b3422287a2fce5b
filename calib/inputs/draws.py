"""Read the draws of a probabilistic sensitivity analysis, however they were saved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from calib.errors import InputError, listing
from calib.inputs import draws_netcdf
from calib.inputs.draws_blocks import Block, Contents, as_dataset, in_step
from calib.inputs.draws_headers import Measure, mentioned, pair_names
from calib.inputs.draws_tables import DrawTable
from calib.inputs.sources import TableFile
from calib.inputs.table import TableLike


@dataclass(frozen=True)
class Draws:
    """Costs, effects and parameters on the same draws, ready for `cea`.

    `effect`, `effect_unit`, `comparator` and `currency` are None unless the files say.
    """

    costs: xr.DataArray
    effects: xr.DataArray
    parameters: xr.Dataset | None
    effect: str | None
    effect_unit: str | None
    comparator: str | None
    currency: str | None
    notes: list[str]


def read_draws(
    files: TableLike | Sequence[TableLike] = (),
    *,
    costs: TableLike | None = None,
    effects: TableLike | None = None,
    parameters: TableLike | None = None,
    effect: str | None = None,
) -> Draws:
    """Read one wide table, long table or netCDF file, or separate `costs` and `effects`.

    Strategies are matched by name, and rows by draw id where the files have one. `effect`
    ("qalys" or "dalys") chooses when a table has both, and is refused if the headers contradict it.
    """
    given = [files] if isinstance(files, str | Path | TableFile | pd.DataFrame) else list(files)
    notes: list[str] = []
    effect = effect and effect.casefold()
    if len(given) == 1 and costs is None and effects is None:
        contents, source = _together(given[0], effect, notes), given[0]
    elif not given and costs is not None and effects is not None:
        contents, source = _apart(costs, effects, notes), effects
    else:
        raise InputError(
            "the draws",
            "it is not clear where the costs and effects are",
            "Give one file that holds both, or else one file each as costs and effects "
            "(--costs and --effects).",
        )
    if parameters is not None:
        if contents.parameters:
            notes.append(
                f"{contents.parameters.place}: {listing(contents.parameters.columns)} are not "
                "used, since the parameters were given separately."
            )
        contents = replace(contents, parameters=_parameters(parameters, notes))
    blocks = [contents.costs, _under_names_of(contents.costs, contents.effects)]
    blocks = in_step(blocks + ([contents.parameters] if contents.parameters else []), notes)
    cost, outcome = (as_dataset(_numbered(block)).to_dataarray("strategy") for block in blocks[:2])
    names = {"strategy": list(contents.costs.columns)}
    measure = _direction(contents, source, effect, notes)
    marks = {"effect": measure.effect} if measure.effect else {}
    return Draws(
        cost.assign_coords(names).transpose(..., "strategy").rename("cost"),
        outcome.assign_coords(names)
        .transpose(..., "strategy")
        .rename("effect")
        .assign_attrs(marks),
        as_dataset(blocks[2]) if contents.parameters else None,
        measure.effect,
        measure.unit,
        contents.stated.get("comparator"),
        contents.stated.get("currency"),
        list(dict.fromkeys(notes)),
    )


def _path(source: TableLike) -> str | Path | None:
    if isinstance(source, pd.DataFrame):
        return None
    return source.path if isinstance(source, TableFile) else source


def _together(source: TableLike, effect: str | None, notes: list[str]) -> Contents:
    if (path := _path(source)) and draws_netcdf.is_netcdf(path):
        return draws_netcdf.read_contents(path, effect, notes)
    with DrawTable.reading(source, "draws", notes) as table:
        return table.contents(effect)


def _apart(costs: TableLike, effects: TableLike, notes: list[str]) -> Contents:
    with DrawTable.reading(costs, "costs", notes) as table:
        cost, _ = table.outcome(costs=True)
    with DrawTable.reading(effects, "effects", notes) as table:
        outcome, measure = table.outcome(costs=False)
    if np.array_equal(list(cost.columns.values()), list(outcome.columns.values())):
        raise InputError(
            outcome.place,
            f"its numbers are the same as those of {cost.place}",
            "Check that the same file was not given twice.",
        )
    return Contents(cost, outcome, None, measure)


def _parameters(source: TableLike, notes: list[str]) -> Block:
    if (path := _path(source)) and draws_netcdf.is_netcdf(path):
        block = draws_netcdf.read_parameters(path, notes)
    else:
        with DrawTable.reading(source, "parameters", notes) as table:
            block = table.parameters(table.headers)
    if block is None or not block.columns:
        raise InputError(
            str(path or "the parameters DataFrame"),
            "it holds no parameters",
            "Give it a column of numbers for each parameter.",
        )
    return block


def _under_names_of(costs: Block, effects: Block) -> Block:
    pairs = pair_names(costs.columns, effects.columns)
    if not len(pairs) == len(costs.columns) == len(effects.columns):
        only_costs = listing(name for name in costs.columns if name not in pairs)
        only_effects = listing(name for name in effects.columns if name not in pairs.values())
        lone = [f"{only_costs} only in the costs"] * bool(only_costs)
        lone += [f"{only_effects} only in the effects"] * bool(only_effects)
        raise InputError(
            effects.place,
            f"its strategies are not those of {costs.place}: {'; '.join(lone)}",
            "Use the same names in both. Endings such as _Cost and _QALY may differ.",
        )
    if len(pairs) < 2:
        raise InputError(
            costs.place, f"'{listing(pairs)}' is the only strategy", "Give two or more to compare."
        )
    return replace(effects, columns={name: effects.columns[other] for name, other in pairs.items()})


def _numbered(block: Block) -> Block:
    """Columns under neutral names, since a strategy may be called `draw` or `strategy`."""
    return replace(block, columns={str(i): x for i, x in enumerate(block.columns.values())})


def _direction(
    contents: Contents, source: TableLike, effect: str | None, notes: list[str]
) -> Measure:
    """What the headers say, or else the caller, or else the name of the file or sheet."""
    measure, place, evidence = contents.measure, contents.effects.place, "its labels show"
    if effect and measure.effect not in (None, effect):
        raise InputError(
            place,
            f"the effect was given as '{effect}', but its labels show that "
            f"{'fewer' if measure.effect == 'dalys' else 'more'} is better",
            "Leave the effect unset, or correct the labels.",
        )
    if effect:
        return replace(measure, effect=effect)
    if not measure.effect and (path := _path(source)):
        sheet = source.sheet if isinstance(source, TableFile) else None
        measure, evidence = mentioned(sheet or Path(path).stem), "its name suggests"
    if measure.effect:
        better = "fewer" if measure.effect == "dalys" else "more"
        notes.append(f"{place}: {better} of the effect is better, as {evidence}.")
    return measure
