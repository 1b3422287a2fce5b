"""The Gaussian process against the textbook's equations, solved the slow way."""

import numpy as np
import pytest
from emukit.core import ContinuousParameter, ParameterSpace
from emukit.core.interfaces import IModel
from emukit.experimental_design.acquisitions import ModelVariance
from emukit.experimental_design.experimental_design_loop import ExperimentalDesignLoop
from scipy import optimize

from calib.emulation.process import GaussianProcess, restricted_deviance, starting_point


def synthetic(runs, inputs, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((runs, inputs)) * rng.uniform(0.1, 50, inputs) + rng.normal(size=inputs)
    return X, 100 + np.sin(4 * X[:, 0] / X[:, 0].max()) + 0.05 * rng.normal(size=runs), rng


def kriging(process, X, y, new):
    """The mean, and the variance per unit amplitude, from the system with Lagrange multipliers."""

    def correlation(a, b):
        return np.exp(-0.5 * (((a[:, None] - b) / process.length_scales) ** 2).sum(axis=2))

    H, h = (np.column_stack([np.ones(len(points)), points]) for points in (X, new))
    K = correlation(X, X) + process.nugget * np.eye(len(X))
    system = np.block([[K, H], [H.T, np.zeros((H.shape[1],) * 2)]])
    right = np.vstack([correlation(X, new), h.T])
    solved = np.linalg.solve(system, right)
    return y @ solved[: len(X)], 1 + process.nugget - (solved * right).sum(axis=0)


@pytest.mark.parametrize("inputs", [1, 2, 6])
def test_predictions_are_those_of_universal_kriging(inputs):
    X, y, rng = synthetic(40, inputs, inputs)
    process = GaussianProcess(X, y[:, None], np.append(rng.normal(-1, 1, inputs), -4))
    new = X[:10] + X.std(axis=0) * rng.normal(size=(10, inputs))
    mean, variance = process.predict(new)
    expected = kriging(process, X, y, new)
    assert mean.shape == variance.shape == (10, 1)
    np.testing.assert_allclose(mean[:, 0], expected[0], rtol=1e-8)
    np.testing.assert_allclose(variance[:, 0], process.amplitude * expected[1], rtol=1e-6)


def test_the_public_arrays_give_the_documented_prediction():
    X, y, _ = synthetic(30, 3, 0)
    p, x = GaussianProcess(X, y), 1.1 * X[0]
    k = np.exp(-0.5 * (((x - p.X) / p.length_scales) ** 2).sum(axis=1))
    h = np.append(1, (x - p.centre) / p.spread)
    trend = p.trend_whitener @ h - p.trend_projection @ k
    variance = p.amplitude * (1 + p.nugget - ((p.whitener @ k) ** 2).sum() + trend @ trend)
    np.testing.assert_allclose(
        np.ravel(p.predict(x[None])), [h @ p.trend + k @ p.weights, variance]
    )


def test_leave_one_out_equals_solving_without_each_run():
    X, y, _ = synthetic(25, 2, 1)
    process = GaussianProcess(X, y)
    slow = [kriging(process, np.delete(X, i, 0), np.delete(y, i), X[[i]]) for i in range(25)]
    mean, variance = process.leave_one_out()
    np.testing.assert_allclose(mean, np.array(slow)[:, 0, 0], rtol=1e-8)
    np.testing.assert_allclose(variance, process.amplitude * np.array(slow)[:, 1, 0], rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_is_that_of_the_deviance(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(30, seed + 1)), rng.normal(size=30)
    at = starting_point(seed + 1, 2.0, 0.05) + rng.normal(size=seed + 2)
    numerical = optimize.approx_fprime(at, lambda h: restricted_deviance(h, X, y)[0], 1e-7)
    np.testing.assert_allclose(restricted_deviance(at, X, y)[1], numerical, atol=1e-5)


def test_fitting_finds_the_noise_and_the_idle_input():
    X, y, _ = synthetic(200, 2, 2)
    process = GaussianProcess(X, y)
    process.optimize()
    assert np.sqrt(process.amplitude * process.nugget) == pytest.approx(0.05, rel=0.15)
    lengths = process.length_scales / process.spread
    assert lengths[1] > 10 * lengths[0]


def test_skipping_variances_changes_none_of_the_others():
    X, y, rng = synthetic(300, 2, 3)
    process, new = GaussianProcess(X, y), X[rng.integers(300, size=1000)] + 0.01
    mean, variance = process.moments(new)
    skipped = process.moments(new, (100.0, 100.8))[1]
    inside = (mean >= 100) & (mean <= 100.8)
    assert 0 < inside.sum() < 1000
    np.testing.assert_allclose(skipped, np.where(inside, np.inf, variance))


def test_it_drives_an_emukit_loop():
    X = np.linspace(0, 0.4, 8)[:, None]
    process = GaussianProcess(X, np.sin(6 * X))
    assert isinstance(process, IModel)
    space = ParameterSpace([ContinuousParameter("x", 0, 1)])

    class Variance(ModelVariance):
        has_gradients = False

    ExperimentalDesignLoop(space, process, Variance(process)).run_loop(lambda x: np.sin(6 * x), 5)
    assert len(process.X) == 13
    assert process.predict(np.array([[0.8]]))[0].item() == pytest.approx(np.sin(4.8), abs=0.02)
