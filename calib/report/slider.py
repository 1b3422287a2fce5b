"""What the page's threshold slider shows at each of its stops."""

from typing import Any

from calib.findings import Findings
from calib.report.sections.decision_terms import Terms
from calib.report.wording import percent, series


def slider(findings: Findings) -> dict[str, Any] | None:
    if "decision" not in findings.facts:
        return None
    terms, stops = Terms.of(findings), []
    curves = findings.tables["ceac"]
    for threshold, rows in curves.groupby("threshold"):
        best = rows[rows["optimal"]]
        chances = rows.set_index("strategy")["probability"][terms.strategies]
        stops.append(
            {
                "threshold": threshold,
                "text": f"At {terms.price(float(str(threshold)))}, the best choice on average is "
                f"{series(best['strategy'])}, with probability "
                f"{series(map(percent, best['probability']))}.",
                "shares": chances.round(4).tolist(),
                "labels": list(map(percent, chances)),
            }
        )
    start = min(range(len(stops)), key=lambda i: abs(stops[i]["threshold"] - terms.thresholds[0]))
    colours = [terms.look(strategy)["color"] for strategy in terms.strategies]
    return {
        "stops": stops,
        "start": start,
        "strategies": dict(zip(terms.strategies, colours, strict=True)),
    }
