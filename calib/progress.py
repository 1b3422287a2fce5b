"""How long work tells whoever is watching. The engine reports without knowing who draws."""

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


class _Terminal(Progress):
    """Bars on a terminal, and plain lines in a log. Both go to standard error."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=4,
        )

    @contextmanager
    def task(self, description: str, total: int | None = None) -> Iterator[Advance]:
        if not self._console.is_interactive:
            self.say(f"{description}...")
            yield lambda steps: None
            return
        bar = self._bars.add_task(description, total=total)
        self._bars.start()
        try:
            yield lambda steps: self._bars.advance(bar, steps)
        finally:
            self._bars.remove_task(bar)
            if not self._bars.tasks:
                self._bars.stop()

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True)


SILENT = Progress()


def watcher(shown: bool) -> Progress:
    return _Terminal() if shown else SILENT
