"""What a user may choose about a history match."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class MatchingOptions:
    """Every count is of simulator runs, replicates included.

    `max_runs` bounds the whole stage, and by default allows ten waves. `final_runs` of them are
    kept for one last wave, which collects matches from a cheap model and trains no emulator.
    `misses` is how many targets a set may miss and stay in play. `replicates` is the number of
    runs of each set, for a stochastic model. `emulator(X, Y)` returns an emukit model to stand
    in for the Gaussian process.
    """

    max_runs: int | None = None
    runs_per_wave: int | None = None
    final_runs: int = 0
    misses: int = 0
    replicates: int | None = None
    emulator: Callable[[Any, Any], Any] | None = None
