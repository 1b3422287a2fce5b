"""The command that makes targets from WHO's export."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

import calib


def who(
    file: Annotated[Path, typer.Argument(help="WHO's export of TB burden estimates.")],
    country: Annotated[str, typer.Option(help="A name, or an ISO2 or ISO3 code.")],
    out: Annotated[Path, typer.Option(help="The targets table to write, a CSV file.")],
    years: Annotated[
        str | None, typer.Option(help="Such as 2010-2019 or 2005,2010. [default: all]")
    ] = None,
    output: Annotated[
        list[str] | None, typer.Option(help="incidence or deaths. [default: both]")
    ] = None,
    hiv_deaths: Annotated[bool, typer.Option(help="Count TB deaths of people with HIV.")] = True,
    rates: Annotated[
        bool, typer.Option("--rates", help="Per 100,000 people, in place of counts.")
    ] = False,
    scale: Annotated[float, typer.Option(help="A factor, such as the pulmonary share.")] = 1.0,
    discrepancy: Annotated[
        float, typer.Option(help="The model's own error, as a share of each value.")
    ] = 0.0,
    decimal: Annotated[
        Literal[".", ","] | None, typer.Option(help="The decimal mark, if it is ambiguous.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="The text encoding.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
) -> None:
    """Make a country's targets from WHO's export of TB burden estimates."""
    targets = calib.who_targets(
        calib.TableFile(file, decimal, encoding, sheet),
        country,
        years=years,
        outputs=output or ("incidence", "deaths"),
        hiv_deaths=hiv_deaths,
        rates=rates,
        scale=scale,
        discrepancy=discrepancy,
        out=out,
    )
    for note in targets.notes:
        print(f"Note: {note}", file=sys.stderr)
    print(f"Wrote {len(targets)} targets to {out}.")
    for output_name, source in {row.key[0]: row.source for row in targets.rows}.items():
        print(f"  {output_name}: {source}")
