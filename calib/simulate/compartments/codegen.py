"""Python source for a system: a Runge-Kutta kernel over vector lanes, and plain functions.

The kernel keeps everything in one flat array, `LANES` numbers a slot. Constant offsets are what
let the compiler prove that lanes do not overlap, and so run them in vector registers. Only
numbers and generated names reach the source, never a user's text.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from calib.simulate.compartments.expression import OPERATIONS, Node, walk
from calib.simulate.compartments.system import System, Transfer

LANES = 16

_KERNEL = """
def kernel(parameters, times, report, events, steps, out):
    w = np.empty({size})
    count = parameters.shape[0]
    for first in range(0, count, {lanes}):
        for lane in range({lanes}):
            row = min(first + lane, count - 1)
            for j in range({parameters}):
                w[j * {lanes} + lane] = parameters[row, j]
        t = times[0]
        for lane in range({lanes}):
{start}
        for i in range({integrals} * {lanes}):
            w[{sums} + i] = 0.0
        for stop in range(times.shape[0]):
            t = times[stop]
{events}
            if report[stop] >= 0:
                for lane in range({lanes}):
{record}
                at = report[stop] * {outputs}
                for lane in range(min({lanes}, count - first)):
                    for j in range({outputs}):
                        out[first + lane, at + j] = w[{results} + j * {lanes} + lane]
                for i in range({integrals} * {lanes}):
                    w[{sums} + i] = 0.0
            if stop + 1 == times.shape[0]:
                break
            h = (times[stop + 1] - times[stop]) / steps[stop]
            # Rates are read just inside the step, so a jump at its edge belongs to one side.
            inside = 1e-10 * h + 2e-15 * abs(times[stop])
            for step in range(steps[stop]):
                now = times[stop] + step * h
                for i in range({states} * {lanes}):
                    w[{base} + i] = w[{total} + i]
                    w[{trial} + i] = w[{total} + i]
                for stage in range(4):
                    edge = stage == 0 or stage == 3
                    t = now + (inside if stage == 0 else h - inside if stage == 3 else 0.5 * h)
                    weight = h / 6.0 if edge else h / 3.0
                    ahead = h if stage == 2 else 0.5 * h
                    for lane in range({lanes}):
{rates}
"""


class _Block:
    """Straight-line code in which equal subexpressions are computed once."""

    def __init__(self, read: Callable[[Node], str | None], prefix: str) -> None:
        self.lines: list[str] = []
        self._read, self._prefix = read, prefix
        self._names: dict[Node, str] = {}
        self._known: dict[str, str] = {}

    def assign(self, code: str) -> str:
        if code not in self._known:
            self._known[code] = f"{self._prefix}{len(self._known)}"
            self.lines.append(f"{self._known[code]} = {code}")
        return self._known[code]

    def value(self, root: Node) -> str:
        stack = [root]
        while stack:
            node = stack.pop()
            if node in self._names:
                continue
            if node.op in ("constant", "time"):
                self._names[node] = "t" if node.op == "time" else f"({node.value!r})"
            elif stored := self._read(node):
                self._names[node] = self.assign(stored)
            elif waiting := [arg for arg in node.args if arg not in self._names]:
                stack += [node, *reversed(waiting)]
            else:
                args = [self._names[arg] for arg in node.args]
                self._names[node] = self.assign(OPERATIONS[node.op].format(*args))
        return self._names[root]

    def net(self, transfers: Iterable[Transfer]) -> dict[int, str]:
        """Each state's inflows less its outflows."""
        terms: dict[int, list[str]] = defaultdict(list)
        for transfer in transfers:
            amount = self.value(transfer.amount)
            for state, sign in ((transfer.source, "-"), (transfer.target, "+")):
                if state is not None:
                    terms[state].append(f"{sign} {amount}")
        return {state: self.assign(" ".join(parts)) for state, parts in sorted(terms.items())}

    def text(self, depth: int) -> str:
        return "\n".join("    " * depth + line for line in self.lines or ["pass"])


def _steady_inputs(roots: Sequence[Node]) -> list[Node]:
    """The parts of the rates that depend on parameters alone, worth computing only once."""
    steady: set[Node] = set()
    edge: dict[Node, None] = {}
    for node in walk(roots):
        if node.op not in ("state", "time", "integral") and steady.issuperset(node.args):
            steady.add(node)
        else:
            edge.update((arg, None) for arg in node.args if arg in steady and arg.args)
    return list(edge)


def kernel_source(system: System) -> str:
    parameters = {name: i for i, name in enumerate(system.parameters)}
    steady = {node: len(parameters) + i for i, node in enumerate(_steady_inputs(system.rates))}
    states = len(system.states)
    total = len(parameters) + len(steady)
    base, trial, sums = total + states, total + 2 * states, total + 3 * states
    integrals = {node: sums + i for i, node in enumerate(system.integrals)}
    results = sums + len(integrals)

    def slot(index: int) -> str:
        return f"w[{index * LANES} + lane]"

    def block(prefix: str, states_at: int, stored: dict[Node, int]) -> _Block:
        def read(node: Node) -> str | None:
            if node.op == "parameter":
                return slot(parameters[node.value])
            if node.op == "state":
                return slot(states_at + node.value)
            return slot(stored[node]) if node in stored else None

        return _Block(read, prefix)

    start = block("a", total, {})
    for node, index in steady.items():
        start.lines.append(f"{slot(index)} = {start.value(node)}")
    for state, node in enumerate(system.initial):
        size = start.value(node)
        checked = size if node.op == "constant" else f"{size} if {size} >= 0.0 else np.nan"
        start.lines.append(f"{slot(total + state)} = {checked}")

    events = []
    for number, event in enumerate(system.events):
        moves = block(f"e{number}_", total, {})
        changes = moves.net(event.transfers)
        moves.lines += [f"{slot(total + state)} += {net}" for state, net in changes.items()]
        events += [
            f"            if events[stop, {number}]:",
            f"                for lane in range({LANES}):",
            moves.text(5),
        ]

    record = block("r", total, integrals)
    for position, node in enumerate(system.outputs.values()):
        record.lines.append(f"{slot(results + position)} = {record.value(node)}")

    rates = block("k", trial, steady)
    slopes = rates.net(system.flows)
    integrands = {index: rates.value(node.value) for node, index in integrals.items()}
    for state, slope in slopes.items():
        rates.lines.append(f"{slot(total + state)} += weight * {slope}")
        rates.lines.append(f"{slot(trial + state)} = {slot(base + state)} + ahead * {slope}")
    rates.lines += [f"{slot(index)} += weight * {value}" for index, value in integrands.items()]

    offsets = {"total": total, "base": base, "trial": trial, "sums": sums, "results": results}
    return _KERNEL.format(
        lanes=LANES,
        size=(results + len(system.outputs)) * LANES,
        parameters=len(parameters),
        states=states,
        integrals=len(integrals),
        outputs=len(system.outputs),
        start=start.text(3),
        events="\n".join(events),
        record=record.text(5),
        rates=rates.text(6),
        **{name: index * LANES for name, index in offsets.items()},
    )


def scalar_source(system: System) -> str:
    """Functions of `(t, y, p)` for one parameter set, where `y` is the states, then integrals."""
    parameters = {name: i for i, name in enumerate(system.parameters)}
    integrals = {node: len(system.states) + i for i, node in enumerate(system.integrals)}
    size = len(system.states) + len(integrals)

    def read(node: Node) -> str | None:
        if node.op == "parameter":
            return f"p[{parameters[node.value]}]"
        if node.op == "state":
            return f"y[{node.value}]"
        return f"y[{integrals[node]}]" if node in integrals else None

    def function(
        name: str, length: int, nodes: dict[int, Node], transfers: Sequence[Transfer] = ()
    ) -> str:
        block = _Block(read, "v")
        values = block.net(transfers) | {i: block.value(node) for i, node in nodes.items()}
        block.lines += [f"out = np.zeros({length})"]
        block.lines += [f"out[{i}] = {value}" for i, value in values.items()]
        return f"def {name}(t, y, p):\n{block.text(1)}\n    return out\n"

    integrands = {index: node.value for node, index in integrals.items()}
    functions = [
        function("initial", size, dict(enumerate(system.initial))),
        function("rates", size, integrands, system.flows),
        function("record", len(system.outputs), dict(enumerate(system.outputs.values()))),
        *(function(f"event{i}", size, {}, e.transfers) for i, e in enumerate(system.events)),
    ]
    return "\n".join(functions)


def define(source: str) -> dict[str, Any]:
    """The functions that generated source defines."""
    namespace: dict[str, Any] = {"np": np, "__name__": __name__}
    exec(compile(source, "<compartment model>", "exec"), namespace)
    return namespace
