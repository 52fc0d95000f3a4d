"""Memberships of the values of a prior that is a mixture, which are inclusion probabilities."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_mixml as mx

QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}
X = np.random.default_rng(0).normal(size=(30, 4))
Y = X @ [1.0, 0.45, 0, 0] + np.random.default_rng(1).normal(size=30)
WEIGHTS = np.array([0.6, 0.4])


def narrow_spike():
    return pm.NormalMixture("b", WEIGHTS, 0.0, sigma=[0.01, 2.0], shape=4), 0.01


def point_mass():
    return pm.Mixture("b", WEIGHTS, [pm.DiracDelta.dist(0.0), pm.Normal.dist(0, 2)], shape=4), 0.0


def switched_scale():
    return pm.Normal("b", 0, pt.switch(pm.Bernoulli("on", 0.4, shape=4), 2.0, 0.01)), 0.01


def switched_off():
    return pm.Bernoulli("on", 0.4, shape=4) * pm.Normal("b", 0, 2, shape=4), 0.0


@pytest.mark.slow
@pytest.mark.parametrize("prior", [narrow_spike, point_mass, switched_scale, switched_off])
def test_inclusion_probabilities_match_enumeration(prior):
    with pm.Model() as model:
        b, spike = prior()
        pm.Normal("y", pt.dot(X, b), 1, observed=Y)
    subsets = np.array(list(itertools.product((0, 1), repeat=4)))
    covariances = (np.eye(30) + X * np.where(x, 4.0, spike**2) @ X.T for x in subsets)
    logs = np.log(WEIGHTS[subsets]).sum(axis=1)
    logs += [stats.multivariate_normal.logpdf(Y, cov=x) for x in covariances]
    idata = mx.sample(model=model, **QUIET)
    found = mx.membership(idata, model=model, **QUIET)["probability"].sel(component=1)
    # Four standard errors of a share among 1,000 effective draws.
    assert found.values == pytest.approx(special.softmax(logs) @ subsets, abs=0.06)
    assert mx.summary(idata, model=model, **QUIET).loc[1, "", "weight"]["estimate"] == 0.4


@pytest.mark.slow
def test_the_draws_kept_with_an_evidence_give_inclusion_probabilities():
    with pm.Model() as model:
        pm.Normal("y", pt.dot(X, narrow_spike()[0]), 1, observed=Y)
    result = mx.evidence(model=model, target_se=0.1, **QUIET)
    kept, drawn = (
        mx.membership(x, model=model, **QUIET)["probability"].values
        for x in (result, mx.sample(model=model, **QUIET))
    )
    assert kept == pytest.approx(drawn, abs=0.08)
