"""The report as one HTML page that needs no other file."""

import base64
import re
from pathlib import Path

import jinja2

from calib.findings import Findings
from calib.report import contents
from calib.report.blocks import DOUBLE_COLUMN, Figure, Table

_NUMERIC = re.compile(r"[^\w(]*(?:[A-Z]{2,3}\W|over )?\d")


def page(findings: Findings, report: contents.Contents, figures: Path) -> str:
    def embedded(figure: Figure) -> str:
        content = (figures / f"{figure.name}.svg").read_bytes()
        return f"data:image/svg+xml;base64,{base64.b64encode(content).decode()}"

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calib.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests |= {
        "figure": lambda block: isinstance(block, Figure),
        "table": lambda block: isinstance(block, Table),
    }
    return environment.get_template("report.html").render(
        title=findings.facts["title"],
        version=findings.facts["versions"]["calib"],
        answer=report.answer,
        warnings=contents.warnings(findings),
        stamp=contents.stamp(findings),
        sections=report.sections,
        embedded=embedded,
        full_width=DOUBLE_COLUMN,
        numeric_columns=numeric_columns,
    )


def numeric_columns(table: Table) -> list[bool]:
    """Which columns are mostly numbers, and so are aligned on the right."""
    columns = [[row[i] for row in table.rows if row[i]] for i in range(len(table.header))]
    return [
        i > 0 and 2 * sum(bool(_NUMERIC.match(cell)) for cell in cells) > len(cells)
        for i, cells in enumerate(columns)
    ]
