"""What `select` keeps when its range widens, and when Ctrl-C stops it."""

import collections
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import pymc_mixml as mx
from pymc_mixml._evidence.jobs import Jobs
from pymc_mixml._evidence.policies.all_k import AllK

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
FOURTEEN = np.random.default_rng(0).normal(30 * np.arange(14).repeat(15))
TWO = np.random.default_rng(0).normal(3 * np.arange(2).repeat(100))


def ctrl_c(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.slow
def test_ctrl_c_in_a_later_round_keeps_the_first(monkeypatch):
    def prior(k):
        if k == 11:
            monkeypatch.setattr(AllK, "start", ctrl_c)
        return 1.0

    with pytest.warns(mx.MixtureWarning, match="stopped by Ctrl-C"):
        found = mx.select(FOURTEEN, "auto", prior=prior, budget=0.3, **QUIET)["evidence"]
    assert np.isfinite(found["log_evidence"].values).tolist() == [True] * 10


@pytest.mark.slow
def test_a_later_round_repeats_no_request(monkeypatch):
    seen, run = collections.Counter(), Jobs.run

    def counted(self, requests, *rest):
        seen.update((k, each.target_se, each.budget) for k, each in requests.items())
        run(self, requests, *rest)

    monkeypatch.setattr(Jobs, "run", counted)
    found = mx.select(FOURTEEN, "auto", budget=1, **QUIET)["evidence"]
    assert found["probability"].idxmax() == 14
    assert set(seen.values()) == {1}


def test_ctrl_c_before_any_check_is_told(monkeypatch):
    monkeypatch.setattr(Jobs, "run", ctrl_c)
    with pytest.warns(mx.MixtureWarning, match="Ctrl-C came before its check"):
        found = mx.select(TWO, range(1, 4), family="normal", **QUIET)["evidence"]
    assert found["reliable"].values.tolist() == [True, False, False]


@pytest.mark.slow
def test_ctrl_c_after_the_evidence_keeps_it(monkeypatch):
    whole = mx.select(TWO, range(1, 4), family="normal", **QUIET)
    monkeypatch.setattr("pymc_mixml._evidence.select._family_draws", ctrl_c)
    with pytest.warns(mx.MixtureWarning, match="stopped by Ctrl-C"):
        stopped = mx.select(TWO, range(1, 4), family="normal", **QUIET)
    for name in ("log_evidence", "reliable"):
        xr.testing.assert_equal(stopped["evidence"][name], whole["evidence"][name])
    assert all("stopped" in note for note in stopped["evidence"]["note"].values)
    found, expected = (mx.membership(x, k=2, **QUIET)["probability"] for x in (stopped, whole))
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.slow
def test_the_shared_chains_run_on_an_executor_with_the_same_numbers(monkeypatch):
    """The table has blocks and gaps, whose layout holds addresses that a worker must renew."""

    class Counting(ThreadPoolExecutor):
        def submit(self, function, job):
            sent.append(b"CollapsedGibbs" in job)
            return super().submit(function, job)

    monkeypatch.setattr("pymc_mixml._conjugate.partitions.chains._WORTH_SENDING", 0.0)
    rng, sent = np.random.default_rng(0), []
    table = np.column_stack([TWO, TWO + rng.normal(size=200), rng.poisson(3, 200)])
    table[:10, 0] = np.nan
    options = {"family": mx.families.Table(covariance="full"), "budget": 0.5, **QUIET}
    with Counting(2) as executor:
        remote = mx.select(table, [1, 2, 3], executor=executor, **options)["evidence"]
    assert sum(sent) > 100
    xr.testing.assert_equal(remote, mx.select(table, [1, 2, 3], **options)["evidence"])
