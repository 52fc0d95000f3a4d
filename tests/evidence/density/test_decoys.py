"""Narrow modes behind a broad one, and thin arms. ``benchmarks/decoys.py`` runs many more."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import decoys
from support.running import assert_right, codes, dataset, read_target, run

import pymc_mixml as mx
from pymc_mixml._conjugate.search.tight_groups import seeds_of
from pymc_mixml._core.doubts import Code
from pymc_mixml._core.runtime import OutOfTime
from pymc_mixml._evidence.density.annealing import Annealing
from pymc_mixml._evidence.density.importance import Importance
from pymc_mixml._mcmc.modes.mode import CountedDensity
from pymc_mixml._mcmc.modes.restarts import scan

rng = np.random.default_rng


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "seed"),
    # In the last, one spike matters only once a collinear coefficient has taken over.
    [("cycle", 1), ("episode", 1), ("spike", 1), ("source", 1), ("switched_spike", 202)],
)
def test_a_narrow_mode_is_weighed(shape, seed):
    model, truth = decoys.SHAPES[shape](rng(seed))
    assert_right(run(model, budget=60), truth(), 0.005)


@pytest.mark.slow
def test_lesser_peaks_close_beside_the_heaviest_are_weighed():
    """They hold a quarter of the mass, but far ones are more prominent."""
    model, truth = decoys.echo(rng(310))
    assert_right(run(model, budget=60), truth(), 0.005)


@pytest.mark.slow
def test_a_tight_group_in_many_rows_is_found_by_select():
    model, truth = decoys.tight_group(rng(1))
    y = model.rvs_to_values[model["y"]].data
    options = {"family": "mvnormal", "budget": 1, "random_seed": 1, "progressbar": False}
    with pytest.warns(mx.MixtureWarning):
        found = mx.select(y, [1, 2], **options)["evidence"].sel(k=2)
    assert truth() - 10 < found["floor"] < truth() + 0.01
    assert found["probability"] > 0.99


@pytest.mark.parametrize("columns", [2, 12])
def test_a_tight_group_gets_a_seed_whatever_the_order_of_the_rows(columns):
    points = rng(0).normal(size=(20_000, columns))
    points[:20] = 0.5 + points[:20] * (0.001 if columns == 2 else 0.05)
    for order in (np.arange(20_000), rng(1).permutation(20_000)):
        assert order[seeds_of(points[order])].min() < 20


def scans_of(model, seconds):
    target = read_target(model, rng(0), 1.0)[1]
    density = CountedDensity(target, rng(1))
    return scan(density, [target.draw(rng(2), 500)], [], 0.1, seconds), density


def test_a_smooth_density_gets_one_coarse_scan():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 3)
        pm.StudentT("y", 4, mu=mu, sigma=sigma + 1, observed=rng(0).normal(size=30))
    scans, density = scans_of(model, 10.0)
    assert scans == ([], None, None)
    assert density.spent < 0.01


def test_a_search_that_still_finds_new_modes_says_so():
    """A chirp has thousands of modes, in two coordinates that cannot be searched apart."""
    t = np.sort(rng(0).uniform(0, 100, 40))
    with pm.Model() as model:
        phase = pm.Uniform("rate", 0, 10) * t + pm.Uniform("change", 0, 1) * t**2
        pm.Normal("y", pm.Normal("a") * pt.sin(phase), 1, observed=rng(1).normal(size=40))
    result = run(model, budget=0.5)
    assert Code.UNFINISHED_SEARCH in codes(result)
    assert "['rate', 'change']" in result.reason
    assert result.reason.count("Raise budget=") == 1


@pytest.mark.slow
def test_chains_that_start_in_one_patch_of_a_thin_shell_cover_all_of_it():
    size = 12
    model, truth = decoys.shell(size)
    patch = np.eye(size)[0] + 0.05 * rng(0).normal(size=(4, 500, size))
    patch *= 3 / np.linalg.norm(patch, axis=-1, keepdims=True)
    result = run(model, "bridge", dataset(x=patch * np.linspace(1, 2, size)), cross_check=False)
    assert_right(result, truth())


@pytest.mark.parametrize("stopped", [Annealing, Importance])
def test_a_stopped_run_is_reliable_only_after_its_check(stopped, monkeypatch):
    start, draw = Annealing.start, Importance.draw
    has_check = []

    def checking(self):
        if stopped is Annealing:
            raise OutOfTime
        has_check.append(True)
        return start(self)

    def drawing(self, batches):
        if has_check:
            raise OutOfTime
        return draw(self, batches)

    monkeypatch.setattr(Annealing, "start", checking)
    monkeypatch.setattr(Importance, "draw", drawing)
    monkeypatch.setattr("pymc_mixml._evidence.policies.density_auto._IMPORTANCE_FIRST", 0.0)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=1.0)
    result = run(model, target_se=0.001)
    assert abs(result.log_evidence - stats.norm.logpdf(1, 0, np.sqrt(2))) < 4 * result.se
    if stopped is Annealing:
        assert codes(result) == {Code.OUT_OF_BUDGET}
    else:
        assert not result.doubts
        assert "stopped" in " ".join(result.notes)
