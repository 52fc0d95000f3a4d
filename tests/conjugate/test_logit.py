"""The multinomial logit's kernel and its Metropolis step, against plain NumPy and quadrature."""

import numpy as np
import pytest
from scipy import optimize, special

from pymc_mixml._conjugate.logit import Logit, metropolis


def plain(logit, point, likelihoods=None):
    coefficients = logit.coefficients(point[None])[0]
    centred = coefficients - coefficients.mean(axis=0)
    odds = centred @ logit.rows
    rows = -special.logsumexp(odds, axis=0)
    if likelihoods is not None:
        rows += special.logsumexp(odds, axis=0, b=likelihoods)
    prior = logit.concentration * coefficients[:, 0].sum() - np.square(centred[:, 1:]).sum() / 2
    return rows @ logit.counts + prior


@pytest.mark.parametrize(("k", "columns", "n"), [(2, 1, 5), (4, 2, 300), (3, 9, 700)])
def test_the_value_and_its_derivatives(k, columns, n):
    rng = np.random.default_rng(k)
    logit = Logit.of(rng.normal(size=(n, columns)).round(1), k, 1.5)
    points, tables = rng.normal(size=(2, logit.size)), rng.random((2, k, len(logit.counts)))
    for given in (None, tables):
        found, own = logit.at(points, given), None if given is None else given[1]
        assert found.value[1] == pytest.approx(plain(logit, points[1], own))
        gradient = optimize.approx_fprime(points[1], lambda x, own=own: plain(logit, x, own), 1e-6)
        assert found.gradient[1] == pytest.approx(gradient, abs=1e-3)
    curvature = -optimize.approx_fprime(points[1], lambda x: logit.at(x[None]).gradient[0], 1e-6)
    # The intercepts get a little more, for classes that are empty.
    assert found.root[1] @ found.root[1].T == pytest.approx(curvature, abs=0.5)
    coefficients = logit.coefficients(points)
    weights = special.softmax(coefficients @ logit.rows, axis=1) @ logit.counts / n
    assert logit.mean_weights(coefficients) == pytest.approx(weights)


def test_metropolis_reaches_a_skewed_density():
    rng = np.random.default_rng(0)
    logit = Logit.of(np.array([[-2.0], [-1.0], [1.0], [3.0]]), 2, 0.5)
    tables = np.array([[1, 1, 0.02, 0.3], [0.01, 0.2, 1, 1]])[None].repeat(4000, axis=0)
    here = logit.at(np.zeros((4000, 2)), tables)
    for _ in range(150):
        here = metropolis(lambda x: logit.at(x, tables), here, rng)[0]
    grid = np.stack(np.meshgrid(np.linspace(-16, 16, 81), np.linspace(-5, 5, 51)), -1).reshape(
        -1, 2
    )
    masses = special.softmax([plain(logit, x, tables[0]) for x in grid])
    for power in (1, 2):
        error = (here.point**power).mean(axis=0) - masses @ grid**power
        assert np.all(np.abs(error) < 4.5 * (here.point**power).std(axis=0) / 4000**0.5)
