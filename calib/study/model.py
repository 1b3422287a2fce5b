"""The model that a study file names, and a fingerprint that changes when the model does."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calib.errors import InputError
from calib.simulate.command import Command
from calib.simulate.files import FunctionFile, dependencies, load_object, named_files
from calib.simulate.functions import FunctionModel, as_simulator
from calib.simulate.protocol import Simulator
from calib.simulate.runner import Elsewhere, Placement
from calib.study.file import StudyFile


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:20]


def file_hash(path: str | Path) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@dataclass(frozen=True)
class StudyModel:
    """`identity` is how the study calls the model, and `roots` are the files that it names."""

    simulator: Simulator
    remote: Any
    identity: tuple[str, ...]
    folder: Path
    roots: tuple[Path, ...] = ()
    time_limit: float | None = None

    def hashes(self, leave_out: Collection[str] = ()) -> dict[str, str]:
        """The hash of each file that the model depends on, by its path from the study's folder."""
        paths = dependencies(self.roots, self.folder)
        names = {Path(os.path.relpath(path, self.folder)).as_posix(): path for path in paths}
        return {name: file_hash(names[name]) for name in sorted(names) if name not in leave_out}

    def placement(self, files: Collection[str]) -> Placement:
        paths = tuple((self.folder / name).resolve() for name in files)
        return Placement(self.remote, self.folder, paths, self.time_limit)


def read_model(study: StudyFile) -> StudyModel:
    keys, folder = study.keys.model, study.folder
    if keys is None:
        return StudyModel(Elsewhere(), None, (), folder)
    files = [study.find(name, "model.files").resolve() for name in keys.files]
    if keys.command:
        command = _command(study, keys.command, keys.runs_per_call)
        roots = (*named_files(keys.command, folder), *files)
        return StudyModel(command, command, tuple(keys.command), folder, roots, keys.time_limit)
    file, _, name = str(keys.python).rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(
            study.place("model"),
            f"'{keys.python}' is not a Python file and a name in it",
            'Write "file.py:simulate", or { command = ["Rscript", "model.R", "{input}", '
            '"{output}"] }.',
        )
    path = study.find(file, "model").resolve()
    with contextlib.chdir(folder):
        found = load_object(path, name)
    try:
        simulator = as_simulator(found)
    except InputError as error:
        raise InputError(study.place("model"), error.cause, error.remedy) from None
    is_function = isinstance(simulator, FunctionModel)
    remote = FunctionFile(Path(os.path.relpath(path, folder)), name) if is_function else simulator
    limit = keys.time_limit or getattr(simulator, "time_limit", None)
    files += named_files(getattr(simulator, "arguments", ()), folder)
    return StudyModel(simulator, remote, (name,), folder, (path, *files), limit)


def _command(study: StudyFile, arguments: list[str], runs_per_call: int) -> Command:
    program = arguments[0]
    if not shutil.which(program) and (study.folder / program).is_file():
        # Users expect a program beside the study file to be found, as its other paths are.
        arguments = [os.path.join(os.curdir, program), *arguments[1:]]  # noqa: PTH118
    try:
        return Command(tuple(arguments), runs_per_call=runs_per_call)
    except InputError as error:
        raise InputError(study.place("model.command"), error.cause, error.remedy) from None
