"""Trajectories and jumps leave their targets invariant, and the gradient is the density's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support.running import read_target
from support.spellings import SPELLINGS, build

from pymc_mixml._mcmc.proposals.fitting import fit_proposal
from pymc_mixml._mcmc.proposals.hamiltonian import trajectory
from pymc_mixml._mcmc.proposals.metropolis import metropolis, one_coordinate_jumped
from pymc_mixml._pymc.density.prior.point_masses import without_point_masses
from pymc_mixml._pymc.density.target import Peaks, Population

rng = np.random.default_rng


@pytest.mark.mostly_slow(quick=2)
@pytest.mark.parametrize("name", list(SPELLINGS)[::6])
def test_the_gradient_is_that_of_central_differences(name):
    target = read_target(without_point_masses(build(name)[0]), rng(0), 1.0)[1]
    if target.gradient is None:
        assert target.is_dequantised or not target.is_fused
        return
    points, steps = target.start.draw(rng(1), 21), 1e-6 * np.eye(target.size)[..., None]
    with np.errstate(invalid="ignore"):
        rises = [
            target.as_given(points + h).sum(0) - target.as_given(points - h).sum(0) for h in steps
        ]
    is_plain = np.abs(target.as_given(points).sum(0)) < 1e4
    found, expected = target.gradient(points)[:, is_plain], np.array(rises)[:, is_plain] / 2e-6
    assert is_plain.any()
    np.testing.assert_allclose(found, expected, 1e-3, 1e-3)


def test_trajectories_keep_draws_of_a_prior_that_tells_labels_apart():
    with pm.Model() as model:
        mu = pm.Gumbel("mu", [0.0, 1.0], [1.0, 0.5])
        # So wide that the posterior is the prior, which can be drawn exactly.
        pm.NormalMixture("y", [0.5, 0.5], mu, 1e3, observed=[0.0, 500.0])
    target = read_target(model, rng(0), 1.0)[1]
    assert (target.labels.k, target.exchangeable) == (2, False)
    first = state = Population.at(target, target.draw(rng(1), 3000))
    whole, own = fit_proposal(target, target.draw(rng(2), 500), rng(3), 1), rng(4)
    for _ in range(8):
        state, _ = trajectory(target, whole, state, 0.1, own)
    assert np.mean(state.points != first.points) > 0.7
    for points, law in zip(
        state.points, [stats.gumbel_r(0, 1), stats.gumbel_r(1, 0.5)], strict=True
    ):
        assert stats.kstest(points, law.cdf).pvalue > 1e-3


def test_jumps_give_a_spike_its_share():
    with pm.Model() as model:
        b = pm.NormalMixture("b", [0.3, 0.7], [0.0, 0.0], [1e-6, 1.0])
        pm.Potential("nothing", 0 * pt.square(b))
    target, own = read_target(model, rng(0), 1.0)[1], rng(1)
    peaks = Peaks(np.array([0]), np.array([[0.0, 0.5]]), np.array([[1e-6, 1.0]]), np.array([8.0]))
    state = Population.at(target, np.ones((1, 4000)))
    for _ in range(200):
        points, log_odds = one_coordinate_jumped(state.points, peaks, own)
        state = metropolis(target, state, points, 1.0, own, log_odds)[0]
    assert abs(np.mean(np.abs(state.points) < 1e-5) - 0.3) < 4 * np.sqrt(0.21 / 4000)
