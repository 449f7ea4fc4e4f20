"""A real Dask cluster on this machine, in processes of its own, gives the result of threads."""

import os
import signal
import threading
import time

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import SMALL, cases

import epinfer

pytestmark = pytest.mark.xdist_group("cluster")
PEOPLE = SMALL.assign(x=[0, 1, 0.5, 2, 3], y=0)
MODEL = cases(
    {"rate": "beta * exp(-decay * distance)", "infectious_period": "Gamma(shape=2, mean=days)"},
    dict.fromkeys(["beta", "decay", "days"], "Gamma(shape=4, mean=1)"),
    observed_until=2,
)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as running:
        yield running


def assert_same(found, expected):
    for table in ("summary", "individuals", "history"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), check_exact=True)


def test_chains_and_their_update(cluster, tmp_path):
    results = []
    for name, scheduler in (("threads", None), ("dask", cluster.scheduler_address)):
        epinfer.fit(MODEL, PEOPLE, seed=1, out=tmp_path / name, scheduler=scheduler)
        results.append(epinfer.update(tmp_path / name, PEOPLE, until=3, scheduler=scheduler))
    assert_same(*results)


def test_a_simulator_that_was_defined_on_the_spot(cluster):
    model = epinfer.Simulator(lambda theta, u: -5 * abs(u.next() - theta[0]), {"p": "Beta(2, 5)"})
    threads, dask = (epinfer.fit(model, seed=1, scheduler=address) for address in (None, cluster.scheduler_address))
    pd.testing.assert_frame_equal(threads.summary, dask.summary)


def test_particles_with_a_worker_killed_in_mid_run(cluster):
    expected, killed, finished = epinfer.fit(MODEL, PEOPLE, method="smc", seed=1), [], threading.Event()

    def kill_a_busy_worker(client, workers):
        seen = set()
        while not killed and not finished.is_set():
            for worker, tasks in client.processing().items():
                seen.update(tasks)
                if tasks and len(seen) > 30 and not killed:
                    os.kill(workers[worker], signal.SIGKILL)
                    killed.append(worker)
            time.sleep(0.002)

    with Client(cluster, set_as_default=False) as client:
        killer = threading.Thread(target=kill_a_busy_worker, args=(client, client.run(os.getpid)))
        killer.start()
        try:
            found = epinfer.fit(MODEL, PEOPLE, method="smc", seed=1, scheduler=cluster.scheduler_address)
        finally:
            finished.set()
            killer.join()
    assert killed
    assert_same(found, expected)


def test_an_address_that_is_not_one_is_bad_input():
    with pytest.raises(epinfer.InputError, match="--scheduler: cannot reach"):
        epinfer.fit(MODEL, PEOPLE, scheduler="nonsense://127.0.0.1")
