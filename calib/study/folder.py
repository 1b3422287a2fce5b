"""The results folder: one writer at a time, and new results arrive whole or not at all."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from calib.atomic import replacing
from calib.errors import InputError

_ENTRIES = ("report.html", "report.docx", "results.nc", "run.json", "figures", "tables")


class ResultsFolder:
    """In a `with` block. Nothing is created until `claim`, so bad input leaves no trace."""

    def __init__(self, path: str | Path, *, holds_results: bool = False) -> None:
        self.path, self._holds_results = Path(path), holds_results
        self.work = self.path / ".work"
        self._lock = FileLock(self.work / "lock")
        self._ready = self.work / "ready"

    def __enter__(self) -> Self:
        if self.work.is_dir() or self._holds_results:
            self.claim()
        elif not self._listed():
            for entry in filter(Path.exists, (self.path / name for name in _ENTRIES)):
                raise InputError(
                    str(entry), "it exists, and calib did not write it", "Choose another --out."
                )
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release(force=True)

    def claim(self) -> None:
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                str(self.path),
                "another calib process is using this folder",
                "Wait for it to finish, or choose another --out.",
            ) from None
        except OSError as error:
            raise InputError(
                str(self.path), f"it cannot be written ({error.strerror})", "Choose another --out."
            ) from None
        self._move_in()

    @property
    def half_published(self) -> bool:
        return self._ready.is_dir()

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """A folder to fill, with `run.json` listing its `files`. They replace the earlier ones."""
        self.claim()
        for abandoned in self.work.glob("draft-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=self.work))
        yield draft
        stale = [name for name in self._listed() if not (draft / name).exists()]
        with replacing(draft / ".stale") as partial:
            partial.write_text(json.dumps(stale))
        draft.rename(self._ready)  # From here on, whoever next opens the folder finishes the move.
        self._move_in()

    def _move_in(self) -> None:
        if not self.half_published:
            return
        if (stale := self._ready / ".stale").exists():
            for path in (self.path / name for name in json.loads(stale.read_text())):
                if path.parent.resolve().is_relative_to(self.path.resolve()):
                    path.unlink(missing_ok=True)
            stale.unlink()
        for source in sorted(filter(Path.is_file, self._ready.rglob("*"))):
            target = self.path / source.relative_to(self._ready)
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
        shutil.rmtree(self._ready)

    def _listed(self) -> list[str]:
        """The files that calib last wrote here. Anything else is the user's, and stays."""
        try:
            listed = json.loads((self.path / "run.json").read_text(encoding="utf-8"))["files"]
        except (OSError, ValueError, KeyError, TypeError):
            return []
        return [str(name) for name in listed]
