import matplotlib
import matplotlib.pyplot as plt
import pytest

import pymc_mixml as mx

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def geyser():
    family = mx.families.MvNormal(covariance="shared")
    data = mx.datasets.faithful()
    return mx.select(data, [1, 2, 3, 5], family=family, target_se=0.2, random_seed=0, cores=1)
