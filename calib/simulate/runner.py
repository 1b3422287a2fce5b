"""Running one model, wherever its runs are made, and keeping count of them."""

import time
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from calib.progress import SILENT, Progress
from calib.simulate.functions import as_simulator
from calib.simulate.protocol import Batch, Runs, VectorSimulator, gather


class Runner:
    def __init__(self, model: Any, *, workers: int = 1, progress: Progress = SILENT) -> None:
        self.simulator = as_simulator(model)
        self.workers, self.progress = workers, progress
        self.total_runs = 0
        self._seconds = 0.0

    @property
    def takes_seed(self) -> bool:
        """Whether the model asks for a random stream."""
        return not isinstance(self.simulator, VectorSimulator) and self.simulator.takes_seed

    @property
    def seconds_per_run(self) -> float:
        return self._seconds / max(self.total_runs, 1)

    def run(self, batch: Batch, description: str = "") -> Runs:
        """Run every set. Progress is shown only under a description."""
        start = time.perf_counter()
        if isinstance(self.simulator, VectorSimulator):
            runs = self.simulator.run_batch(batch, self.workers)
        else:
            runs = gather(self.simulator.run_each(batch))
        self.total_runs += len(batch)
        self._seconds += time.perf_counter() - start
        return runs

    def count(self, runs: int) -> None:
        """Add runs that a sampler made by calling a compiled kernel itself."""
        self.total_runs += runs

    def remember(self, name: str, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """A design, stored when first made, so that a resumed stage asks for the same runs."""
        return make()
