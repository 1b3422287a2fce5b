"""Random streams named by what they are for, so that no result depends on the order of work."""

import zlib

import numpy as np
from numpy.typing import NDArray


def _sequence(seed: int, path: tuple[str | int, ...]) -> np.random.SeedSequence:
    key = tuple(zlib.crc32(part.encode()) if isinstance(part, str) else part for part in path)
    return np.random.SeedSequence(seed, spawn_key=key)


def generator(seed: int, *path: str | int) -> np.random.Generator:
    """The generator for one purpose, such as `generator(seed, "design", wave)`."""
    return np.random.default_rng(_sequence(seed, path))


def run_seeds(count: int, seed: int, *path: str | int) -> NDArray[np.int64]:
    """One seed per run, independent of `count`. They fit R's and C's 32-bit integers."""
    return (_sequence(seed, path).generate_state(count) >> 1).astype(np.int64)
