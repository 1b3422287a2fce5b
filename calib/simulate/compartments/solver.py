"""Running a system to a stated accuracy: halve the step, and go to a stiff solver if need be."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.integrate import ODEintWarning, odeint

from calib.inputs.keys import Key
from calib.simulate.compartments.codegen import define, kernel_source, scalar_source
from calib.simulate.compartments.system import Stops, System
from calib.simulate.protocol import Runs

FIRST_STEPS, MOST_STEPS = 2, 1024
STIFF = 0  # In place of a number of steps, for a set that the stiff solver ran.
STIFF_NOTE = (
    f"For some parameter sets the compartment model did not converge with {MOST_STEPS} steps a "
    "reporting period. It is stiff there, or a rate jumps at a time that depends on parameters. "
    "Those sets were run by the stiff solver LSODA, which is as accurate but much slower."
)
_CHUNK = 1024
_MOST_STIFF_STEPS = 100_000
_KERNEL_SIGNATURE = "void(f8[:, ::1], f8[::1], i8[::1], b1[:, ::1], i8[::1], f8[:, ::1])"


@dataclass(frozen=True)
class Solver:
    system: System
    tolerance: float

    @cached_property
    def kernel(self) -> Any:
        function = define(kernel_source(self.system))["kernel"]
        options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        return numba.njit(_KERNEL_SIGNATURE, **options)(function)

    @cached_property
    def _scalar(self) -> dict[str, Any]:
        return define(scalar_source(self.system))

    @cached_property
    def _rates(self) -> Any:
        return numba.njit(error_model="numpy")(self._scalar["rates"])

    def width(self, stops: Stops) -> int:
        """How many numbers the kernel writes for one run."""
        return (int(stops.report.max()) + 1) * len(self.system.outputs)

    def at_step(
        self, parameters: NDArray[np.float64], stops: Stops, per_period: int
    ) -> NDArray[np.float64]:
        """Flattened runs at a fixed number of steps a period, unchecked."""
        out = np.empty((len(parameters), self.width(stops)))
        self.kernel(
            parameters, stops.times, stops.report, stops.events, stops.steps(per_period), out
        )
        return out

    def solve(
        self, parameters: NDArray[np.float64], keys: Sequence[Key], threads: int = 1
    ) -> tuple[Runs, NDArray[np.int64]]:
        """Checked runs, and the steps a period that each needed.

        Every set is refined on its own, so its result does not depend on the rest of the batch.
        """
        stops, places = self.system.locate(keys)
        values = np.empty((len(parameters), len(keys)))
        steps = np.empty(len(parameters), dtype=np.int64)
        _ = self.kernel  # Compile before the threads start.

        def refine(first: int) -> None:
            part = slice(first, first + _CHUNK)
            values[part], steps[part] = self._refine(parameters[part], stops, places)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(refine, range(0, len(parameters), _CHUNK)))
        failures: dict[int, str] = {}
        notes: tuple[str, ...] = ()
        for row in np.flatnonzero(steps == STIFF):
            try:
                values[row] = self._stiff(parameters[row], stops)[places]
                notes = (STIFF_NOTE,)
            except ArithmeticError as error:
                values[row], failures[int(row)] = np.nan, str(error)
        return Runs(tuple(keys), values, failures, notes), steps

    def _refine(
        self, parameters: NDArray[np.float64], stops: Stops, places: NDArray[np.int64]
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        values = np.full((len(parameters), len(places)), np.nan)
        steps = np.full(len(parameters), STIFF)
        waiting = np.arange(len(parameters))
        per_period = FIRST_STEPS
        coarse = self.at_step(parameters, stops, per_period)
        while len(waiting) and per_period < MOST_STEPS:
            per_period *= 2
            fine = self.at_step(parameters[waiting], stops, per_period)
            # Halving a fourth-order step leaves a fifteenth of the change as error; 10 is safe.
            done = _agree(coarse, fine, places, len(self.system.outputs), 10 * self.tolerance)
            values[waiting[done]], steps[waiting[done]] = fine[done][:, places], per_period
            waiting, coarse = waiting[~done], fine[~done]
        return values, steps

    def _stiff(self, parameters: NDArray[np.float64], stops: Stops) -> NDArray[np.float64]:
        functions, states = self._scalar, len(self.system.states)
        out = np.empty((int(stops.report.max()) + 1, len(self.system.outputs)))
        with np.errstate(all="ignore"):
            y = functions["initial"](stops.times[0], None, parameters)
            for name, size in zip(self.system.states, y, strict=False):
                if not size >= 0:
                    raise ArithmeticError(f"state {name} starts at {size:g}")
            for stop, t in enumerate(stops.times):
                for event in np.flatnonzero(stops.events[stop]):
                    y = y + functions[f"event{event}"](t, y, parameters)
                if stops.report[stop] >= 0:
                    out[stops.report[stop]] = functions["record"](t, y, parameters)
                    y[states:] = 0.0
                if stop + 1 < len(stops.times):
                    y = self._advance(y, t, stops.times[stop + 1], parameters)
        return out.ravel()

    def _advance(self, y: Any, start: float, end: float, parameters: Any) -> Any:
        inside = 1e-12 * (end - start) + 2e-15 * abs(start)
        accuracy = max(self.tolerance / 1000, 1e-13)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)  # Its message is raised below.
            path, info = odeint(
                self._rates,
                y,
                [start + inside, end - inside],
                args=(parameters,),
                tfirst=True,
                tcrit=[end - inside],
                rtol=accuracy,
                atol=accuracy * 1e-9 * (np.abs(y).max() or 1.0),
                hmax=(end - start) / 16,
                mxstep=_MOST_STIFF_STEPS,
                full_output=True,
            )
        if "successful" not in info["message"] or not np.isfinite(path[-1]).all():
            raise ArithmeticError(
                f"the equations could not be solved between times {start:g} and {end:g}; "
                "look for a division by zero or unbounded growth"
            )
        return path[-1]


@numba.njit(nogil=True)
def _agree(coarse: Any, fine: Any, places: Any, outputs: int, tolerance: float) -> Any:
    """Whether each run's values agree, relative to themselves or a millionth of their peak."""
    done = np.empty(coarse.shape[0], dtype=np.bool_)
    peak = np.empty(outputs)
    series = np.empty(places.shape[0], dtype=np.int64)
    for i in range(places.shape[0]):
        series[i] = places[i] % outputs
    for run in range(coarse.shape[0]):
        for j in range(outputs):
            peak[j] = 0.0
        for i in range(places.shape[0]):
            peak[series[i]] = max(peak[series[i]], abs(fine[run, places[i]]))
        done[run] = True
        for i in range(places.shape[0]):
            a, b = coarse[run, places[i]], fine[run, places[i]]
            if not abs(a - b) <= tolerance * (abs(b) + 1e-6 * peak[series[i]]) < np.inf:
                done[run] = False
    return done
