"""The method "emulated": sample emulators, then weigh the draws by real runs.

The weight of a draw is its true likelihood over its emulated one. So the answer is the true
posterior however poor the emulators are: their quality decides only how many runs it takes.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from calib.emulation.emulator import least_runs
from calib.errors import AnalysisError, InputError
from calib.inference.proposal import Proposal, by_tempering, converged_proposal
from calib.inference.sample import Array, Job, Reweighting, Sample
from calib.inference.scores import from_scores, to_scores
from calib.inference.surrogate import Surrogate, fit_surrogate
from calib.inference.tempering import systematic
from calib.mcmc.versions import pareto_smooth

USUAL_RUNS, _QUICK_RUNS = 1500, 800
MOST_K = 0.7  # Beyond this, importance sampling is unreliable (Vehtari et al. 2024).
_WANTED_ESS, _QUICK_ESS = 1000, 500
_FEWEST_WEIGHED = 32
_MOST_PILOTS, _MOST_BATCHES = 12, 6
_LEARNING_SHARE = 0.5
_GOOD, _USABLE = 0.9, 0.7  # Efficiencies: to stop refitting, and to keep a pilot's draws.
_MOST_TRAINED = 400
_ROUGH_DRAWS = 250
# Weights within this factor of their mean can do no harm, whatever the shape of their tail.
_HARMLESS_WEIGHT = 2.0


@dataclass(frozen=True)
class _Weighed:
    """Real runs at a proposal's draws. Arrays begin (chains, draws); weights average 1 or are 0."""

    points: Array
    outputs: Array
    weights: Array

    @cached_property
    def ess(self) -> float:
        return _ess(self.weights)

    @property
    def efficiency(self) -> float:
        """Among runs that succeeded: refitting cannot win the others back."""
        return self.ess / max(int(np.isfinite(self.outputs).all(axis=-1).sum()), 1)

    @cached_property
    def smoothed(self) -> tuple[Array, float]:
        with np.errstate(divide="ignore"):
            return pareto_smooth(np.log(self.weights.ravel()))

    @property
    def even(self) -> bool:
        used = self.weights[self.weights > 0]
        return len(used) >= _FEWEST_WEIGHED and bool(used.max() <= _HARMLESS_WEIGHT * used.mean())

    @property
    def sound(self) -> bool:
        return self.ess > 0 and (self.even or self.smoothed[1] <= MOST_K)


def _ess(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def _pooled(parts: list[_Weighed]) -> _Weighed:
    arrays = zip(*((part.points, part.outputs, part.weights) for part in parts), strict=True)
    return _Weighed(*(np.concatenate(array, axis=1) for array in arrays))


class _Runs:
    """Every run known so far, and what is left of the budget."""

    def __init__(self, job: Job) -> None:
        self.job, self.size = job, len(job.problem.priors.free)
        self.budget = job.options.max_runs or (_QUICK_RUNS if job.options.quick else USUAL_RUNS)
        self.spent = 0
        self.points, self.outputs = np.empty((0, self.size)), np.empty((0, len(job.errors.value)))
        self.from_prior = np.empty(0, dtype=bool)
        if earlier := job.earlier:
            kept = job.problem.priors.supports(earlier.points)
            self._add(earlier.points[kept], earlier.outputs[kept], earlier.from_prior[kept])
            if outside := int((~kept).sum()):
                job.notes.append(
                    f"{outside:,} earlier runs lie outside the priors and were not used."
                )

    @property
    def left(self) -> int:
        """For each chain."""
        return (self.budget - self.spent) // self.job.options.chains

    @property
    def usable(self) -> int:
        return int(np.isfinite(self.job.errors.log_likelihood(self.outputs)).sum())

    def _add(self, points: Array, outputs: Array, from_prior: object) -> None:
        self.points = np.vstack([self.points, points])
        self.outputs = np.vstack([self.outputs, outputs])
        self.from_prior = np.append(self.from_prior, np.full(len(points), from_prior))

    def run(self, design: Array, description: str, from_prior: bool = False) -> tuple[Array, Array]:
        name = f"posterior-design-{self.spent}-{len(design)}"
        points = self.job.problem.runner.remember(name, lambda: design)
        outputs = self.job.evaluate(points, description)
        self.spent += len(points)
        self._add(points, outputs, from_prior)
        return points, outputs

    def weigh(self, proposal: Proposal, first: int, count: int, description: str) -> _Weighed:
        design = proposal.take(first, count)
        points, outputs = self.run(np.concatenate(design), description)
        logs = self.job.errors.log_likelihood(outputs) - proposal.log_likelihood(points)
        weights = np.zeros(len(logs))
        if (kept := np.isfinite(logs)).any():
            weights[kept] = np.exp(logs[kept] - logs[kept].max())
            weights /= weights[kept].mean()
        lead = design.shape[:2]
        return _Weighed(
            points.reshape(*lead, -1), outputs.reshape(*lead, -1), weights.reshape(lead)
        )

    def start(self) -> None:
        """Run draws from the priors until there are enough to train on."""
        job, least = self.job, least_runs(self.size)
        most = self.budget - max(_FEWEST_WEIGHED, 8 * job.options.chains)
        if self.usable + most < least or most < 0:
            raise InputError(
                "posterior.max_runs",
                f"{self.budget:,} runs are too few to emulate {self.size} parameters",
                f"Allow at least {self.budget - most + max(least - self.usable, 0)}; about "
                f"{USUAL_RUNS:,} give a reliable posterior.",
            )
        wanted = max(min(max(10 * self.size, 40), self.budget // 4), least)
        for attempt in range(_MOST_PILOTS):
            if self.usable >= (least if attempt else wanted) or self.spent >= most:
                break
            count = min(wanted - (0 if attempt else self.usable), most - self.spent)
            unit = qmc.LatinHypercube(self.size, rng=job.rng("start", attempt)).random(count)
            design = from_scores(job.problem.priors, ndtri(unit))
            self.run(design, "Running draws from the priors", from_prior=True)
        if self.usable < least:
            raise AnalysisError(
                f"Only {self.usable} of {len(self.points):,} runs gave outputs under which the "
                f"targets are possible, and an emulator needs {least}. Narrow the priors."
                f"{_why(job)}"
            )

    def emulate(self) -> tuple[Surrogate, Proposal]:
        """Train on the likeliest runs, and a spread of the rest to keep far regions out."""
        job = self.job
        fit = job.errors.log_likelihood(self.outputs)
        ranked = np.argsort(-fit, kind="stable")[: self.usable]
        most = max(_MOST_TRAINED, 10 * self.size)
        if len(ranked) > most:
            near = 3 * most // 4
            spread = np.linspace(near, len(ranked) - 1, most - near).astype(int)
            ranked = np.concatenate([ranked[:near], ranked[spread]])
        judged = np.arange(len(ranked)) < max(len(ranked) // 3, 30)
        scores = to_scores(job.problem.priors, self.points[ranked])
        surrogate = fit_surrogate(job, scores, self.outputs[ranked], judged)
        return surrogate, by_tempering(job, surrogate, _ROUGH_DRAWS)


def _why(job: Job) -> str:
    if not job.failures:
        return ""
    return f" The commonest failure: {job.failures.most_common(1)[0][0].rstrip('.')}."


def _learn(runs: _Runs) -> tuple[Surrogate, Proposal, list[_Weighed]]:
    """Refit near the posterior while it pays. A pilot tests one fit, then trains the next."""
    job, pilots = runs.job, list[_Weighed]()
    size = ceil(max(4 * runs.size, 48, min(runs.budget, 2000) / 16) / job.options.chains)
    surrogate, rough = runs.emulate()
    for _ in range(_MOST_PILOTS):
        if runs.spent + size * job.options.chains > _LEARNING_SHARE * runs.budget:
            break
        pilots.append(runs.weigh(rough, 0, size, "Testing the emulator"))
        now, before = pilots[-1].efficiency, pilots[-2].efficiency if pilots[1:] else 0.0
        job.progress.say(f"Real runs find the emulated posterior {now:.0%} efficient.")
        if now >= _GOOD:
            break
        surrogate, rough = runs.emulate()
        if 0.5 <= now <= before:
            break
    return surrogate, rough, pilots


def sample_emulated(job: Job) -> Sample:
    runs, chains = _Runs(job), job.options.chains
    runs.start()
    surrogate, rough, pilots = _learn(runs)
    kept = [pilot for pilot in pilots if pilot.efficiency >= _USABLE and pilot.sound]
    wanted = _QUICK_ESS if job.options.quick else _WANTED_ESS
    per_run = pilots[-1].ess / pilots[-1].weights.size if pilots else _USABLE
    batches: list[_Weighed] = []
    proposal, used, refits = None, 0, len(pilots)
    for batch in range(1, _MOST_BATCHES + 1):
        have = _pooled(kept + batches).ess if kept or batches else 0.0
        count = ceil(max(1.1 * (wanted - have) / max(per_run, 0.25), wanted / 5) / chains)
        count = min(count, runs.left)
        if proposal is None or used + count > proposal.points.shape[1] // 2:
            proposal, used = converged_proposal(job, surrogate, rough, count), 0
        batches.append(runs.weigh(proposal, used, count, "Weighing draws by real runs"))
        used, result = used + count, _pooled(kept + batches)
        per_run = batches[-1].ess / batches[-1].weights.size
        if (result.sound and result.ess >= wanted) or not runs.left or batch == _MOST_BATCHES:
            break
        # Starting again pays only if what is left could beat what is thrown away.
        if not result.sound and runs.left * chains >= max(result.ess, 4 * _FEWEST_WEIGHED):
            surrogate, rough = runs.emulate()
            kept, batches, proposal, refits = [], [], None, refits + 1
    return _resampled(runs, result, proposal or rough, refits)


def _resampled(runs: _Runs, result: _Weighed, proposal: Proposal, refits: int) -> Sample:
    job = runs.job
    if not result.ess:
        raise AnalysisError(
            "Every run drawn from the emulated posterior failed, or gave outputs under which the "
            f"targets are impossible.{_why(job)} Narrow the priors to where the model works."
        )
    weights, shape = result.smoothed
    ess, lead = min(_ess(weights), result.ess), (job.options.chains, job.draws(1000))
    chosen = systematic(weights, lead[0] * lead[1], job.rng("resample"))
    faults: tuple[str, ...] = ()
    if not result.sound:
        verdict = f"is {shape:.2f}, above {MOST_K}" if np.isfinite(shape) else "cannot be estimated"
        faults = (f"after {runs.spent:,} runs, the Pareto k of its weights {verdict}",)
    elif shape > MOST_K:
        job.notes.append(
            f"Pareto k is above {MOST_K}, but no weight is more than twice the mean: the emulator "
            "is so nearly exact that the shape of its error does not matter."
        )
    facts = {
        "pareto_k": shape if np.isfinite(shape) else None,
        "importance_ess": ess,
        "weighed_runs": result.weights.size,
        "max_runs": runs.budget,
        "emulator_tests": refits,
    }
    return Sample(
        "emulated",
        np.concatenate(result.points)[chosen].reshape(*lead, -1),
        np.concatenate(result.outputs)[chosen].reshape(*lead, -1),
        runs.points[runs.from_prior],
        runs.outputs[runs.from_prior],
        proposal.facts | facts,
        reweighting=Reweighting(proposal.points, ess, ess / result.weights.size),
        faults=faults,
    )
