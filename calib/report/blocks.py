"""What a report is made of, apart from any file format. All text here is plain, never markup."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

SINGLE_COLUMN, DOUBLE_COLUMN = 3.5, 7.2  # Journals' figure widths, in inches.


@dataclass(frozen=True)
class Figure:
    """`draw` gets one Axes, or a 2-D array of them when `panels` (rows, columns) is given.

    `name` is the file's stem, and `data` holds the numbers that are drawn.
    """

    name: str
    caption: str
    draw: Callable[[Any], None]
    data: pd.DataFrame
    size: tuple[float, float] = (DOUBLE_COLUMN, 3.6)
    panels: tuple[int, int] | None = None


@dataclass(frozen=True)
class Table:
    """Rounded cells under readable headers. A `folded` table is closed until the reader asks."""

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


Block = str | Figure | Table


@dataclass(frozen=True)
class Section:
    """`answer` holds the sentences that belong at the top of the report, and on the terminal."""

    title: str
    blocks: Sequence[Block]
    answer: Sequence[str] = ()
