import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from support.enumeration import summary

import pymc_mixml as mx

pytestmark = pytest.mark.filterwarnings("ignore:The best K")
GALAXY = mx.datasets.galaxy()


def run(source, **kwargs):
    return mx.select(source, [1, 2, 3, 4], random_seed=1, **kwargs)["evidence"]["log_evidence"]


def dying_once(marker):
    parent, y = os.getpid(), GALAXY

    def build(k):
        if k == 3 and os.getpid() != parent and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return mx.mixture_model(y, k)

    return build


def test_threads():
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_equal(run(GALAXY, executor=executor), run(GALAXY))


@pytest.mark.slow
@pytest.mark.posix
def test_a_broken_process_pool_loses_nothing(tmp_path):
    build = dying_once(tmp_path / "died")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        xr.testing.assert_equal(run(build, executor=executor), run(build))
    assert (tmp_path / "died").exists()


@pytest.mark.slow
@pytest.mark.posix
def test_dask_with_a_worker_killed_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    build, model = dying_once(tmp_path / "died"), mx.mixture_model(GALAXY, 4)
    serial = run(build), run(GALAXY), summary(mx.evidence(model=model, random_seed=2))
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        executor = client.get_executor(pure=False)
        xr.testing.assert_equal(run(build, executor=executor), serial[0])
        xr.testing.assert_equal(run(GALAXY, executor=executor), serial[1])
        assert summary(mx.evidence(model=model, executor=executor, random_seed=2)) == serial[2]
    assert (tmp_path / "died").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best K")
def test_a_dask_client_whose_cluster_scales_from_zero():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    y, options = np.resize(GALAXY, 800), {"family": "normal", "target_se": 0.2, "random_seed": 1}
    with cluster, distributed.Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        remote = mx.select(y, [1, 2], executor=client, **options)["evidence"]
    xr.testing.assert_equal(remote, mx.select(y, [1, 2], **options)["evidence"])


@pytest.fixture
def interruptible():
    # A process started in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.posix
def test_ctrl_c_ends_the_threads_and_keeps_finished_k(method, interruptible):
    # Compile first: an interrupt inside the compiler would leave it unusable for other tests.
    mx.evidence(model=mx.mixture_model(GALAXY, 5), method=method, target_se=0.1, random_seed=1)

    def build(k):
        if k == 5:
            threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
        return mx.mixture_model(
            GALAXY if k == 5 else GALAXY[:1], k, family=mx.families.Normal(psi=1)
        )

    options = {"method": method, "target_se": 1e-5, "budget": 60, "cross_check": False, "cores": 2}
    with pytest.warns(UserWarning, match="Ctrl-C"):
        found = mx.select(build, [1, 5], random_seed=1, **options)["evidence"]["log_evidence"]
    assert np.isfinite(found).values.tolist() == [True, False]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("mixml")]


def test_ctrl_c_inside_a_finaliser_is_not_lost(interruptible):
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def build(k):
        if k == 2:
            Garbage()
            threading.Event().wait(30)
        return mx.mixture_model(GALAXY, k)

    hook = sys.unraisablehook
    with pytest.warns(UserWarning, match="Ctrl-C"):
        found = mx.select(build, [1, 2], random_seed=1)["evidence"]["log_evidence"]
    assert np.isfinite(found).values.tolist() == [True, False]
    assert sys.unraisablehook is hook
