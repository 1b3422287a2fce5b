"""How long work tells whoever is watching. The engine reports; only the command line draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int], None]


class Progress:
    """Reports nothing. A subclass shows the same calls."""

    @contextmanager
    def task(self, description: str, total: int | None = None) -> Iterator[Advance]:
        """A stretch of work. Call what it yields with the number of steps just finished."""
        yield lambda steps: None

    def say(self, message: str) -> None:
        """One line of news."""


SILENT = Progress()
