"""A report's files: the page, each figure in three formats, and each table as CSV."""

import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from calib.findings import Findings
from calib.progress import Progress
from calib.report import contents, style
from calib.report.blocks import Figure
from calib.report.page import page

_FORMULA = re.compile(r"[=+\-@\t\r]")
_NO_DATE: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}


def write_report(findings: Findings, folder: Path, progress: Progress, workers: int) -> None:
    report = contents.contents(findings)
    for prefix, part in contents.analyses(findings).items():
        for name in ("figures", "tables"):
            (folder / name / prefix).mkdir()
        for name, table in part.tables.items():
            write_csv(table, folder / "tables" / f"{prefix}{name}.csv")
    write_figures(report.figures, folder / "figures", contents.stamp(findings), progress)
    (folder / "report.html").write_text(
        page(findings, report, folder / "figures"), encoding="utf-8"
    )


def write_figures(figures: list[Figure], folder: Path, stamp: str, progress: Progress) -> None:
    with progress.task("Drawing the report", len(figures)) as advance:
        for figure in figures:
            _save(figure, folder, stamp)
            advance(1)


def _save(figure: Figure, folder: Path, stamp: str) -> None:
    with style.styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = style.render(figure, stamp)
        for kind, metadata in _NO_DATE.items():
            canvas.savefig(folder / f"{figure.name}.{kind}", dpi=300, metadata=metadata)
            canvas.set_layout_engine(None)  # Laying out is the slow part, and once is enough.
    write_csv(figure.data, folder / f"{figure.name}.csv")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """At full precision. Text that a spreadsheet would run as a formula gets a leading '."""
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    safe.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
