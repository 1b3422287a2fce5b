"""Transforms and widening, judged on synthetic runs that the emulator never saw."""

import numpy as np
import pytest
from scipy import special

from calib.emulation.emulator import fit_emulator, least_runs, widening_for
from calib.emulation.process import GaussianProcess
from calib.emulation.transforms import Transform, choose_transform
from calib.errors import InputError

KINDS = [Transform(kind, 0.3) for kind in ("identity", "log", "sqrt", "logit", "asinh")]


@pytest.mark.parametrize("transform", KINDS, ids=lambda transform: transform.kind)
def test_a_transform_rises_inverts_and_knows_its_slope(transform):
    values = np.linspace(0.02, 0.98, 30)
    np.testing.assert_allclose(transform.inverse(transform.forward(values)), values)
    slope = (transform.forward(values + 1e-6) - transform.forward(values - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(transform.log_slope(values)), slope, rtol=1e-6)
    beyond = transform.forward([-5, 0, 0.5, 1, 5])
    assert (beyond[1:] >= beyond[:-1]).all()


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("identity", lambda z: z + 10),
        ("log", np.exp),
        ("sqrt", lambda z: (z + 4) ** 2),
        ("logit", special.expit),
        ("asinh", lambda z: np.sinh(3 * z)),
    ],
)
def test_the_transform_that_straightens_an_output_is_chosen(kind, make):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (80, 6))
    straight = X @ np.linspace(0.4, 1.1, 6) + 0.01 * rng.normal(size=80)
    assert choose_transform(X, make(straight)).kind == kind


def test_a_transform_is_defined_at_what_it_must_cover():
    X = np.random.default_rng(0).random((40, 2))
    transform = choose_transform(X, np.exp(5 * X.sum(axis=1)), covering=[-3.0])
    assert transform.inverse(transform.forward([-3.0])) == pytest.approx(-3.0)


def test_widening_follows_the_spread_or_the_tail():
    errors = np.random.default_rng(0).normal(size=100_000)
    assert widening_for(errors / 2) == 1
    assert widening_for(2.5 * errors) == pytest.approx(2.5, rel=0.02)
    assert widening_for(np.where(np.arange(100_000) % 50, errors / 2, 6)) == pytest.approx(
        6 / 2.576, rel=1e-3
    )


def test_small_designs_are_widened_until_their_errors_are_honest():
    def output(X):
        return np.sin(X[:, :6].sum(axis=1)) + X[:, 6] * X[:, 7] + np.abs(X[:, 8] - 0.5)

    widened, plain = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, new = rng.random((70, 12)), rng.random((1000, 12))
        emulator = fit_emulator(X, output(X), rng, transform=Transform())
        mean, variance = emulator.predict(new)
        errors = np.abs(output(new) - mean) / np.sqrt(variance)
        widened.append(np.mean(errors > 3))
        plain.append(np.mean(errors * emulator.widening > 3))
    assert np.mean(widened) < 0.015 < np.mean(plain)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e15])
def test_near_duplicates_and_an_input_that_never_varies(size):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((20, 3)), 3, axis=0) + 1e-13 * rng.normal(size=(60, 3))
    X[:, 2] = 0.5
    emulator = fit_emulator(X, size * (np.sin(3 * X[:, 0]) - X[:, 1]), rng, transform=Transform())
    mean, variance = emulator.predict(np.array([[0.4, 0.6, 0.5]]))
    assert mean / size == pytest.approx(np.sin(1.2) - 0.6, abs=1e-3)
    assert 0 < np.sqrt(variance) / size < 0.01


@pytest.mark.parametrize("level", [0.0, 0.1, -7.0])
def test_a_constant_output(level):
    rng = np.random.default_rng(0)
    mean, variance = fit_emulator(rng.random((20, 2)), np.full(20, level), rng).predict(
        rng.random((5, 2))
    )
    np.testing.assert_allclose(mean, level, atol=1e-9)
    assert ((variance > 0) & (variance < 1e-9)).all()


def test_an_overconfident_emukit_model_is_widened():
    class Boastful(GaussianProcess):
        def predict(self, X):
            mean, variance = super().predict(X)
            return mean, variance / 100

    rng = np.random.default_rng(0)
    X = rng.random((150, 2))
    emulator = fit_emulator(X, X[:, 0] + rng.normal(0, 0.1, 150), rng, factory=Boastful)
    assert np.sqrt(emulator.predict(np.array([[0.5, 0.5]]))[1]) == pytest.approx(0.1, rel=0.25)


def test_bad_input_is_named():
    rng = np.random.default_rng(0)
    X = rng.random((30, 3))
    with pytest.raises(InputError, match=f"at least {least_runs(3)} runs"):
        fit_emulator(X[:5], X[:5, 0], rng)
    with pytest.raises(InputError, match="not an emukit model"):
        fit_emulator(X, X[:, 0], rng, factory=lambda X, Y: "a model")
