"""The value of information: perfect (EVPI), on some parameters (EVPPI), from a study (EVSI)."""

from typing import Any

import pandas as pd
from matplotlib import ticker

from calib.findings import Findings
from calib.report import style
from calib.report.blocks import DOUBLE_COLUMN, Block, Figure, Section, Table
from calib.report.sections.decision_terms import Terms
from calib.report.wording import exact, label, number, series

_FEWEST_BARS, _MOST_BARS = 5, 15
_OUT_OF_STEP = (
    "No parameter explains the costs or effects, so their rows may be out of step and these "
    "estimates may be noise."
)


def sections(findings: Findings) -> list[Section]:
    if "decision" not in findings.facts:
        return []
    terms = Terms.of(findings)
    blocks: list[Block] = [
        "The expected value of perfect information (EVPI) is the mean net benefit lost by choosing "
        "now instead of with all uncertainty gone. No research on this choice can be worth more. "
        "It is on the scale of the costs: per person if they are per person.",
        *([_evpi_figure(terms)] if terms.effects_differ else []),
        _evpi_table(terms),
    ]
    answer = [_evpi_sentence(terms)]
    doubted = terms.facts["parameters_out_of_step"]
    if doubted:
        blocks.append(_OUT_OF_STEP)
    if "evppi" in findings.tables:
        leaders = [_leader(terms, k) for k in terms.thresholds if _evpi(terms, k)["evpi"] > 0]
        if leaders:
            blocks += [*([] if doubted else leaders), _evppi_figure(terms)]
        blocks.append(_evppi_table(terms))
        answer += [] if doubted else leaders[:1]
    if "evsi" in findings.tables:
        for position, (name, rows) in enumerate(findings.tables["evsi"].groupby("design"), 1):
            verdicts = [_verdict(terms, str(name), k) for k in terms.thresholds]
            blocks += [] if doubted else verdicts
            blocks.append(_evsi_figure(terms, f"evsi_{position}", str(name), rows))
            answer += [] if doubted else verdicts[:1]
        blocks.append(_evsi_table(terms))
    return [Section("Value of information", blocks, answer)]


def _evpi(terms: Terms, threshold: float) -> pd.Series:
    return terms.at("evpi", threshold).iloc[0]


def _evpi_sentence(terms: Terms) -> str:
    rows = [_evpi(terms, threshold) for threshold in terms.thresholds]
    if not any(row["evpi"] for row in rows):
        where = "this threshold" if len(rows) == 1 else "these thresholds"
        return f"At {where} no draw would change the choice, so the EVPI is zero."
    values = []
    for threshold, row in zip(terms.thresholds, rows, strict=True):
        value = terms.money(row["evpi"])
        if terms.facts["population"]:
            value += f" per person ({terms.money(row['population_evpi'])} for the population)"
        values.append(f"{value} at a threshold of {terms.money(exact(threshold))}")
    return f"Removing all uncertainty (the EVPI) would be worth {series(values)}."


def _evpi_figure(terms: Terms) -> Figure:
    table, population = terms.findings.tables["evpi"], terms.facts["population"]

    def draw(ax: Any) -> None:
        k, evpi, error = table["threshold"], table["evpi"], 1.96 * table["se"]
        ax.fill_between(k, evpi - error, evpi + error, color=style.BLUE, alpha=0.2, linewidth=0)
        ax.plot(k, evpi, color=style.BLUE, clip_on=False)
        ax.set_ylim(0, None if evpi.any() else 1)
        ax.set_ylabel(terms.in_money("EVPI per person" if population else "EVPI"))
        style.plain_ticks(ax.yaxis)
        terms.threshold_axis(ax)
        if population:
            scale = (lambda value: value * population, lambda value: value / population)
            total = ax.secondary_yaxis("right", functions=scale)
            total.set_ylabel(terms.in_money(f"EVPI for {exact(population)} people"))
            total.yaxis.set_major_locator(ticker.MaxNLocator(5))
            style.plain_ticks(total.yaxis)

    caption = (
        "The expected value of perfect information, with a 95% band of Monte Carlo error. It has a "
        f"corner wherever the best choice changes. {terms.stated}"
    )
    return Figure("evpi", caption, draw, table, (DOUBLE_COLUMN, 3.0))


def _value_cells(terms: Terms, row: Any, column: str) -> list[str]:
    cells = [number(row[column], error=row["se"]), number(row["se"], 2)]
    return cells + ([number(row[f"population_{column}"])] if terms.facts["population"] else [])


def _value_header(terms: Terms, name: str) -> list[str]:
    population = terms.facts["population"]
    total = [terms.in_money(f"For {exact(population)} people")] if population else []
    return [terms.in_money(name), "Standard error", *total]


def _evpi_table(terms: Terms) -> Table:
    rows = [[exact(k), *_value_cells(terms, _evpi(terms, k), "evpi")] for k in terms.thresholds]
    header = [terms.in_money("Threshold"), *_value_header(terms, "EVPI")]
    return Table("evpi", f"EVPI at each threshold. {terms.stated}", header, rows)


def _name(terms: Terms, parameters: str) -> str:
    group = parameters in terms.facts["groups"]
    return f"{parameters} (group)" if group else label(terms.findings, parameters)


def _leader(terms: Terms, threshold: float) -> str:
    rows = terms.at("evppi", threshold)
    clear = rows[(rows["group_size"] == 1) & (rows["evppi"] > 2 * rows["se"])]
    if clear.empty:
        return f"At {terms.price(threshold)}, no single parameter has an EVPPI clearly above zero."
    top = clear.iloc[0]
    return (
        f"At {terms.price(threshold)}, the parameter most worth learning is "
        f"{_name(terms, top['parameters'])}, with an EVPPI of {terms.money(top['evppi'])} "
        f"(standard error {terms.money(number(top['se'], 2))})."
    )


def _evppi_figure(terms: Terms) -> Figure:
    thresholds = [k for k in terms.thresholds if _evpi(terms, k)["evpi"] > 0]
    data = pd.concat([terms.at("evppi", k) for k in thresholds])
    shares = pd.concat(
        [terms.at("evppi", k)["evppi"] / _evpi(terms, k)["evpi"] for k in thresholds]
    )
    ranked = shares.groupby(data["parameters"]).max().sort_values(ascending=False, kind="stable")
    names = list(ranked.index[: min(max((ranked > 0.001).sum(), _FEWEST_BARS), _MOST_BARS)])
    labels = [style.wrap(_name(terms, name), 36) for name in names]
    colours = [style.ORANGE if name in terms.facts["groups"] else style.SKY for name in names]

    def draw(axes: Any) -> None:
        for ax, k in zip(style.panels(axes, len(thresholds)), thresholds, strict=True):
            rows = terms.at("evppi", k).set_index("parameters").loc[names]
            bars = {"color": colours, "error_kw": {"elinewidth": 0.8, "ecolor": style.INK}}
            ax.barh(range(len(names)), rows["evppi"], xerr=1.96 * rows["se"], **bars)
            ax.axvline(_evpi(terms, k)["evpi"], color=style.INK, linestyle="--", linewidth=0.8)
            first = ax.get_subplotspec().is_first_col()
            ax.set_yticks(range(len(names)), labels if first else [""] * len(names))
            ax.set(xlim=(0, None), ylim=(len(names) - 0.4, -0.6), xlabel=terms.in_money("EVPPI"))
            ax.set_title(style.wrap(f"At {terms.price(k)}", 90 // axes.shape[1]))
            style.plain_ticks(ax.xaxis, 6 // axes.shape[1] + 1)

    some = f"the {len(names)} largest of {len(ranked)}, " * (len(ranked) > len(names))
    caption = (
        f"The value of learning one parameter or group exactly (EVPPI): {some}with 95% intervals "
        f"of estimation error. The dashed line is the EVPI. They do not add up. {terms.stated}"
    )
    bar = 0.07 + 0.12 * max(text.count("\n") + 1 for text in labels)
    layout = style.grid(len(thresholds), 2 if len(thresholds) == 4 else 3, 0.6 + bar * len(names))
    return Figure("evppi", caption, draw, data, **layout)


def _evppi_table(terms: Terms) -> Table:
    rows = []
    for threshold in terms.thresholds:
        evpi = _evpi(terms, threshold)["evpi"]
        for _, row in terms.at("evppi", threshold).iterrows():
            share = f"{row['evppi'] / evpi:.0%}" if evpi else ""
            cells = _value_cells(terms, row, "evppi")
            rows.append([exact(threshold), _name(terms, row["parameters"]), *cells, share])
    header = [terms.in_money("Threshold"), "Parameter", *_value_header(terms, "EVPPI"), "Of EVPI"]
    groups = "".join(
        f" The group {name} is {series(label(terms.findings, member) for member in members)}."
        for name, members in terms.facts["groups"].items()
    )
    caption = (
        "EVPPI by penalised regression. A value within two standard errors of zero may be chance."
        f"{groups} {terms.stated}"
    )
    return Table("evppi", caption, header, rows, folded=len(rows) > 12)


def _verdict(terms: Terms, design: str, threshold: float) -> str:
    rows = terms.at("evsi", threshold)
    rows = rows[rows["design"] == design]
    opening = f"At {terms.price(threshold)}, the study '{design}'"
    if "enbs" not in rows:
        last = rows.iloc[-1]
        return (
            f"{opening} is worth {terms.money(last['evsi'])} with {last['participants']:,} "
            f"participants (standard error {terms.money(number(last['se'], 2))})."
        )
    if not rows["optimal"].any():
        return f"{opening} is not worth its cost at any size tried."
    best = rows[rows["optimal"]].iloc[0]
    edge = ", the most tried" * bool(len(rows) > 1 and best["size"] == rows["size"].max())
    return (
        f"{opening} does best with {best['participants']:,} participants{edge}: its expected net "
        f"benefit is {terms.money(best['enbs'])} "
        f"(standard error {terms.money(number(best['enbs_se'], 2))})."
    )


def _evsi_figure(terms: Terms, name: str, design: str, data: pd.DataFrame) -> Figure:
    views = [("evsi", "se", "EVSI per person" if "enbs" in data else "EVSI")]
    views += [("enbs", "enbs_se", "Expected net benefit of sampling")] * ("enbs" in data)

    def draw(axes: Any) -> None:
        for ax, (column, error, title) in zip(axes.flat, views, strict=True):
            ax.axhline(0, color=style.GREY, linewidth=0.6)
            lines = []
            for position, threshold in enumerate(terms.thresholds):
                rows = terms.at("evsi", threshold)
                rows, look = rows[rows["design"] == design], style.look(position)
                x, y, spread = rows["participants"], rows[column], 1.96 * rows[error]
                lines += ax.plot(x, y, **look, markersize=3.5)
                ax.vlines(x, y - spread, y + spread, color=look["color"], linewidth=0.7)
            ax.set(xlabel="Participants", ylabel=terms.in_money(title), xlim=(0, None))
            style.plain_ticks(ax.xaxis)
            style.plain_ticks(ax.yaxis)
        style.legend(ax, lines, [terms.price(k) for k in terms.thresholds], 3)

    caption = (
        f"The expected value of sample information (EVSI) of the study '{design}' by its size, "
        f"with 95% intervals of estimation error. {terms.stated}"
    )
    return Figure(name, caption, draw, data, (DOUBLE_COLUMN, 3.3), (1, len(views)))


def _evsi_table(terms: Terms) -> Table:
    costed = bool(terms.facts["population"])
    rows = [
        [
            row["design"],
            exact(threshold),
            exact(row["participants"]),
            *_value_cells(terms, row, "evsi"),
            *([number(row["study_cost"]), number(row["enbs"])] if costed else []),
        ]
        for threshold in terms.thresholds
        for _, row in terms.at("evsi", threshold).iterrows()
    ]
    header = ["Study", terms.in_money("Threshold"), "Participants", *_value_header(terms, "EVSI")]
    header += [terms.in_money("Study cost"), terms.in_money("Net benefit of sampling")] * costed
    caption = f"EVSI by regression on each study's simulated results. {terms.stated}"
    return Table("evsi", caption, header, rows, folded=len(rows) > 12)
