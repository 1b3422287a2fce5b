"""A plan, its results folder and its runner, set up together and put away together."""

import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from calib._version import __version__
from calib.atomic import replacing
from calib.findings import Findings
from calib.progress import Progress
from calib.simulate.files import is_code
from calib.simulate.problem import Problem
from calib.simulate.runner import Runner
from calib.simulate.store import RunStore
from calib.study.folder import ResultsFolder
from calib.study.model import digest
from calib.study.plan import Plan
from calib.study.storage import load_findings, save_findings


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class Bench:
    """`model_files` maps each file that the model depends on to its hash."""

    plan: Plan
    folder: ResultsFolder
    runner: Runner
    store: RunStore
    model_files: dict[str, str]
    timings: dict[str, float] = field(default_factory=dict)
    stages_reused: list[str] = field(default_factory=list)

    @cached_property
    def problem(self) -> Problem:
        return self.plan.problem(self.runner)

    def start_keeping(self) -> None:
        """Begin to write, now that the inputs have proved sound."""
        self.folder.claim()
        # A data file that the first runs changed is the model's own log, and not its input.
        written = _written_by_model(self.folder)
        now = self.plan.model.hashes(written)
        changed = [n for n in now if now[n] != self.model_files.get(n) and not is_code(Path(n))]
        if changed:
            with replacing(self.folder.work / "written.json") as partial:
                partial.write_text(json.dumps(written + changed))
        self.model_files = {n: hashed for n, hashed in self.model_files.items() if n not in changed}
        self.store.keep_in(_runs_folder(self.plan, self.folder, self.model_files))

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = round(time.perf_counter() - start, 2)

    def stage(self, name: str, inputs: Any, compute: Callable[[], Findings]) -> Findings:
        """A stage's findings, computed only if none are stored for this model and these inputs."""
        model = self.plan.model
        fingerprint = (__version__, model.identity, self.model_files, model.time_limit)
        self.store.scope = digest(fingerprint, self.plan.seed, name, inputs)
        path = self.folder.work / "stages" / f"{name}-{self.store.scope}.nc"
        with self.timed(name):
            if path.exists():
                findings = load_findings(path)
                self.store.reused += findings.facts[f"runs_of_{name}"]
                self.stages_reused.append(name)
                self.runner.progress.say(f"The {name.replace('_', ' ')} is unchanged: reusing it.")
                return findings
            before = self.runner.total_runs
            findings = compute()
            findings.facts[f"runs_of_{name}"] = self.runner.total_runs - before
            save_findings(findings, path)
            return findings


def _written_by_model(folder: ResultsFolder) -> list[str]:
    path = folder.work / "written.json"
    return json.loads(path.read_text()) if path.exists() else []


def _runs_folder(plan: Plan, folder: ResultsFolder, files: dict[str, str]) -> Path:
    return folder.work / f"model-{digest(plan.model.identity, files, plan.study.within)}"


@contextmanager
def open_benches(
    plans: Sequence[Plan],
    out: str | Path | None,
    progress: Progress,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[list[Bench]]:
    """A bench for each analysis of a study, all in one results folder."""
    path = Path("results", plans[0].study.path.stem) if out is None else out
    with ResultsFolder(path) as folder, ExitStack() as runners:
        benches = []
        for plan in plans:
            files = plan.model.hashes(_written_by_model(folder))
            store = RunStore(_runs_folder(plan, folder, files))
            runner = Runner(
                plan.model.simulator,
                workers=available_cores() if workers is None else workers,
                scheduler=scheduler,
                placement=plan.model.placement(files),
                store=store,
                progress=progress,
            )
            benches.append(Bench(plan, folder, runners.enter_context(runner), store, files))
        yield benches
