"""Figures from a publication, to be set beside a study's own. Nothing is ever fitted to them."""

import pandas as pd

from calib.errors import InputError
from calib.inputs.table import TableLike, read_table

_TEXT = ("name", "strategy", "source")
_COLUMNS = dict.fromkeys((*_TEXT, "uptake", "value", "lower", "upper"), ()) | {"time": ("year",)}


def read_published(table: TableLike) -> tuple[pd.DataFrame, list[str]]:
    """The figures, each with its `place` in the file, and notes on how they were read."""
    sheet = read_table(table)
    sheet.standardise(_COLUMNS, required=("name", "value"))
    value, lower, upper = sheet.estimates()
    frame = pd.DataFrame(
        {name: sheet.text(name) for name in _TEXT}
        | {name: sheet.numbers(name, missing=True) for name in ("time", "uptake")}
        | {"value": value, "lower": lower, "upper": upper}
        | {"place": [sheet.place(row) for row in range(len(sheet))]}
    )
    for row in frame[frame["value"].isna() | (frame["lower"] > frame["upper"])].itertuples():
        raise InputError(
            str(row.place), "its value is missing or its limits are reversed", "Correct the row."
        )
    return frame, sheet.notes
