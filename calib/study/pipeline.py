"""A study from its file to its results folder."""

from collections.abc import Iterator
from pathlib import Path

from calib.decision.comparison import Comparison
from calib.errors import AnalysisError, InputError
from calib.findings import Findings
from calib.matching.result import HistoryMatch
from calib.progress import watcher
from calib.simulate.processes import WorkersLostError
from calib.simulate.protocol import VectorSimulator
from calib.simulate.runner import Runner
from calib.study import calibration, preflight, published
from calib.study.bench import Bench, open_bench
from calib.study.decision import decision_stage, parameter_draws
from calib.study.output import publish
from calib.study.plan import Plan, make_plan
from calib.study.results import Results


def run(
    study: str | Path,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quick: bool = False,
    progress: bool = False,
) -> Results:
    """Run a study file, or a bundled study by name, and write its results folder.

    `out` is results/<study> by default, and finished work found there is reused. `workers` is
    every core by default, and `scheduler` is the address of a Dask cluster. `quick` makes a
    draft. Raises InputError before any long work, and AnalysisError, after writing a report
    that shows why, when the analysis has no answer.
    """
    plan = make_plan(study, seed, quick)
    if plan.study.keys.model is None:
        raise InputError(
            plan.study.place("model"),
            "this key is missing",
            "Add model = \"file.py:simulate\", or run the model yourself with 'calib ask'.",
        )
    if scheduler and isinstance(plan.model.simulator, VectorSimulator):
        plan.notes.append("The cluster was not used: a compiled model is quicker on one machine.")
    with open_bench(plan, out, watcher(progress), workers=workers, scheduler=scheduler) as bench:
        return complete(bench)


def prepare_comparison(plan: Plan, runner: Runner) -> Comparison | None:
    """Try each strategy once, and check what the study asks of their outputs."""
    comparison = None
    if plan.economics:
        also, place = published.published_outputs(plan), plan.study.place("decision")
        comparison, warnings = preflight.try_strategies(
            runner, plan.economics, plan.all_priors, also, plan.seed, place
        )
        plan.warnings += warnings
    published.check_published(plan, comparison.keys if comparison else ())
    return comparison


def complete(bench: Bench) -> Results:
    """Run every stage that is left, and publish."""
    plan, comparison = bench.plan, None
    if plan.calibrates:
        calibration.check_calibration(plan, bench.problem)
    if not bench.runner.is_elsewhere:
        with bench.timed("checks"), bench.runner.progress.task("Trying the model"):
            if plan.calibrates:
                calibration.try_calibration(plan, bench.problem)
            comparison = prepare_comparison(plan, bench.runner)
    bench.start_keeping()
    findings = Findings()
    try:
        for part in _stages(bench, comparison):
            findings |= part
    except WorkersLostError:
        raise
    except AnalysisError as error:
        findings.facts["stopped"] = str(error)
        raise AnalysisError(f"{error}\nReport: {_publish(bench, findings).report}") from None
    return _publish(bench, findings | published.compare(plan, plan.findings() | findings))


def _stages(bench: Bench, comparison: Comparison | None) -> Iterator[Findings]:
    plan, calibrated, match = bench.plan, Findings(), None
    if matching := calibration.matching_options(plan):
        yield (calibrated := calibration.history_match_stage(bench, matching))
        match = HistoryMatch.from_findings(calibrated)
        if match.conflict:
            raise AnalysisError(match.conflict)
    if posterior := calibration.posterior_options(plan):
        yield (calibrated := calibrated | calibration.posterior_stage(bench, posterior, match))
    if comparison := comparison or prepare_comparison(plan, bench.runner):
        with bench.timed("decision"):
            yield decision_stage(plan, comparison, parameter_draws(plan, calibrated))


def _publish(bench: Bench, findings: Findings) -> Results:
    plan, runner = bench.plan, bench.runner
    findings = plan.findings() | findings | plan.findings()
    findings.facts["simulator_runs"] = runner.total_runs
    record = {
        "seed": plan.seed,
        "draft": plan.quick,
        "inputs": plan.hashes | bench.model_files,
        "timings": bench.timings,
        "simulator_runs": runner.total_runs,
        "simulator_runs_reused": runner.total_runs - runner.runs_made,
        "stages_reused": bench.stages_reused,
    }
    results = publish(findings, bench.folder, record, runner.progress, runner.workers)
    bench.store.forget_quick_runs()
    return results
