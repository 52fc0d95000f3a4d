"""What users rely on: saved results, the README, the guide, and the way the package starts."""

import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.enumeration import assert_evidence

import pymc_mixml as mx

ROOT = Path(__file__).parents[1]


def test_results_in_format_1_still_serve():
    selected = az.from_netcdf(ROOT / "tests/data/format1_select.nc")
    table = mx.compare(selected)
    assert table.index[0] == 2
    model, _ = mx.posterior(selected, k=2, random_seed=1)
    earlier = az.from_netcdf(ROOT / "tests/data/format1_imis.nc")
    resumed = mx.evidence(earlier, model=model, resume=True, components=20, random_seed=1)
    assert_evidence(resumed, table.loc[2, "log_evidence"], slack=4 * table.loc[2, "se"])


def test_stored_subjects_and_covariates_rebuild_their_model():
    selected = az.from_netcdf(ROOT / "tests/data/format2_subjects.nc")
    model, _ = mx.posterior(selected, k=2, draws=50, random_seed=1)
    assert model.coords["covariate"] == ("age", "site[west]")
    stored = mx.compare(selected).loc[2]
    found = mx.evidence(model=model, random_seed=1)
    assert_evidence(found, stored["log_evidence"], slack=4 * stored["se"])


def test_a_newer_format_is_refused():
    selected = az.from_netcdf(ROOT / "tests/data/format1_select.nc")
    selected["evidence"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer pymc_mixml"):
        mx.compare(selected)


def run_blocks(text):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    plt.close("all")
    return names


def last_numbers(block, count):
    """Of each line of a printed table that ends in so many decimals."""
    rows = [re.findall(r"-?\d+\.\d+", line) for line in block.splitlines()]
    return np.array([row[-count:] for row in rows if len(row) >= count], float)


def assert_shows_the_evidences(text, result):
    table = mx.compare(result).sort_index()
    shown = np.array(re.findall(r"^(\d) +(\S+) +(\S+) .* (\S+) +False$", text, re.MULTILINE), float)
    k, log_evidence, se, probability = shown[shown[:, 0].argsort()].T
    assert list(k) == list(table.index)
    assert not table["warning"].any()
    tolerance = 4 * np.hypot(se, table["se"]) + 0.01
    assert np.all(np.abs(log_evidence - table["log_evidence"]) < tolerance)
    # Either run has an error of about 0.01.
    np.testing.assert_allclose(table["probability"], probability, atol=0.06)


def test_the_readmes_code_runs():
    text = (ROOT / "README.md").read_text("utf-8")
    names = run_blocks(text)
    assert_shows_the_evidences(text, names["result"])
    # The reference value's own standard error is 0.027.
    assert_evidence(names["three"], -223.99, slack=0.08)


@pytest.mark.slow
def test_the_guides_first_analysis_gives_what_it_shows():
    opening = (ROOT / "docs/guide.md").read_text("utf-8").split("\n## ")[1]
    names = run_blocks(opening)
    evidences, summary, membership = re.findall(r"```text\n(.*?)```", opening, re.DOTALL)
    assert_shows_the_evidences(evidences, names["result"])

    shown, found = last_numbers(summary, 3), mx.summary(names["result"], k=3).to_numpy()
    # With 200 effective draws, the end of an interval has an error of about a twentieth of its
    # width. Sizes are whole numbers, so theirs can also move by one.
    width, is_size = shown[:, 2:] - shown[:, 1:2], shown[:, :1] % 1 == 0
    assert np.all(np.abs(found - shown) <= width / 4 + np.where(is_size, 1, 0.01))

    found = names["found"]["probability"][:3]
    np.testing.assert_allclose(found, last_numbers(membership, 3), atol=0.05)


@pytest.mark.slow
def test_the_page_on_conclusions_finds_what_it_planted():
    names = run_blocks((ROOT / "docs/conclusions.md").read_text("utf-8"))
    table = mx.summary(names["related"]).loc[1].abs()
    for line, truth in ((("age", "log_odds"), 0.1), (("spent", "difference"), 10)):
        estimate, *ends = table.loc[line]
        # A width is 3.8 standard deviations.
        assert abs(estimate - truth) < np.ptp(ends)
    assert mx.compare(names["courses"]).index[0] == 2


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in [*mx.__all__, *mx.families.__all__, *mx.datasets.__all__]:
        assert f"   {name}\n" in page or f":: pymc_mixml.{name}\n" in page, name


def test_importing_has_no_side_effects():
    code = "import sys, pymc_mixml; sys.exit('pymc' in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
