"""A real Dask cluster on this machine, in processes of its own, gives the result of threads."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager

import pandas as pd
import pytest
from distributed import Client
from stage_models import with_results
from support import ROOT, SMALL, cases

import epinfer
from epinfer.inference import cluster as clusters

pytestmark = pytest.mark.xdist_group("cluster")
PEOPLE = SMALL.assign(x=[0, 1, 0.5, 2, 3], y=0)
MODEL = cases(
    {"rate": "beta * exp(-decay * distance)", "infectious_period": "Gamma(shape=2, mean=days)"},
    dict.fromkeys(["beta", "decay", "days"], "Gamma(shape=4, mean=1)"),
    observed_until=2,
)


HOMES = {
    "study": "households",
    "model": {"household_escape": "qh", "community_escape": "qc"},
    "priors": dict.fromkeys(["qh", "qc"], "Uniform(0, 1)"),
}
SIZES = pd.DataFrame({"household_size": 2, "infected": [0, 1, 2], "households": [20, 8, 5]})
NO_EPINFER = "import sys; sys.modules['epinfer'] = None; "


@contextmanager
def dask(program, *arguments, prelude=""):
    script = f"{prelude}from distributed.cli.dask_{program} import main; main()"
    line = [sys.executable, "-c", script, *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    with subprocess.Popen([*line, "--dashboard-address", "127.0.0.1:0"], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


class Cluster:
    """Its scheduler has no epinfer, as it needs none."""

    def __init__(self, stack, folder):
        self.stack, file = stack, folder / "scheduler.json"
        self.scheduler = stack.enter_context(
            dask("scheduler", "--port", "0", "--scheduler-file", file, prelude=NO_EPINFER)
        )
        self.client = stack.enter_context(Client(scheduler_file=str(file), set_as_default=False, timeout=120))
        self.scheduler_address = self.client.scheduler.address

    def worker(self, prelude=""):
        count = len(self.client.nthreads())
        options = "--no-nanny", "--nthreads", "1"
        process = self.stack.enter_context(dask("worker", self.scheduler_address, *options, prelude=prelude))
        self.client.wait_for_workers(count + 1, timeout=120)
        return process


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        running = Cluster(stack, tmp_path_factory.mktemp("cluster"))
        running.worker()
        yield running


@pytest.fixture
def empty(tmp_path_factory):
    """A cluster with no worker yet, which a test may break."""
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("cluster"))


def assert_same(found, expected):
    for table in ("summary", "individuals", "history"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), check_exact=True)


def test_chains_and_their_update(cluster, tmp_path):
    results = []
    for name, scheduler in (("threads", None), ("dask", cluster.scheduler_address)):
        epinfer.fit(MODEL, PEOPLE, seed=1, min_ess=100, out=tmp_path / name, scheduler=scheduler)
        results.append(epinfer.update(tmp_path / name, PEOPLE, until=3, scheduler=scheduler))
    assert_same(*results)


def test_chains_of_a_model_with_stages(cluster):
    model, data = with_results("households")
    addresses = None, cluster.scheduler_address
    assert_same(*(epinfer.fit(model, data, seed=1, min_ess=100, scheduler=address) for address in addresses))


@pytest.mark.long
def test_chains_with_timetables_effects_and_a_walk(cluster):
    model, addresses = ROOT / "tests/stored/format-2-changes/inputs/model.toml", (None, cluster.scheduler_address)
    assert_same(*(epinfer.fit(model, seed=1, min_ess=100, scheduler=address) for address in addresses))


@pytest.mark.long
def test_counts_and_their_evidence(cluster):
    model, addresses = ROOT / "tests/stored/format-2-counts/inputs/model.toml", (None, cluster.scheduler_address)
    threads, dask = (epinfer.fit(model, seed=1, evidence=True, scheduler=address) for address in addresses)
    pd.testing.assert_frame_equal(threads.summary, dask.summary, check_exact=True)
    assert threads.run["log_evidence"] == dask.run["log_evidence"]


def test_a_simulator_that_was_defined_on_the_spot(cluster):
    model = epinfer.Simulator(lambda theta, u: -5 * abs(u.next() - theta[0]), {"p": "Beta(2, 5)"})
    threads, dask = (epinfer.fit(model, seed=1, scheduler=address) for address in (None, cluster.scheduler_address))
    pd.testing.assert_frame_equal(threads.summary, dask.summary)


@pytest.mark.long
def test_particles_with_a_worker_killed_in_mid_run(empty):
    cluster = empty
    for _ in range(2):
        cluster.worker()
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

    with Client(cluster.scheduler_address, set_as_default=False) as client:
        killer = threading.Thread(target=kill_a_busy_worker, args=(client, client.run(os.getpid)))
        killer.start()
        try:
            found = epinfer.fit(MODEL, PEOPLE, method="smc", seed=1, scheduler=cluster.scheduler_address)
        finally:
            finished.set()
            killer.join()
    assert killed
    assert_same(found, expected)


def before_task(monkeypatch, number, harm):
    """Do harm to the cluster just before it is handed work for the `number`th time."""
    usual, calls = clusters.Cluster.run, iter(range(1, 10**6))

    def run(self, *arguments):
        if next(calls) == number:
            harm()
        return usual(self, *arguments)

    monkeypatch.setattr(clusters.Cluster, "run", run)


def assert_stops_and_resumes(words, address, folder, model=HOMES, data=SIZES, max_time=None, **options):
    options |= {"seed": 1, "min_ess": 200}
    stopped = epinfer.fit(model, data, out=folder, scheduler=address, max_time=max_time, **options)
    assert not stopped.converged
    assert re.search(words, stopped.run["warnings"][0])
    resumed = epinfer.fit(model, data, out=folder, resume=True, **options)
    pd.testing.assert_frame_equal(resumed.summary, epinfer.fit(model, data, **options).summary, check_exact=True)


def test_no_worker_at_all_and_then_one_without_epinfer(empty, tmp_path, capsys):
    address = empty.scheduler_address
    assert_stops_and_resumes("the time limit was reached", address, tmp_path / "none", max_time=0.1)
    assert f"Start one with `dask worker {address}`" in capsys.readouterr().err
    empty.worker(NO_EPINFER)
    assert_stops_and_resumes(r"a worker cannot run epinfer \(tcp://", address, tmp_path / "lacking")
    assert "Install epinfer" in capsys.readouterr().err
    with pytest.raises(epinfer.InputError, match="a worker cannot run epinfer"):
        epinfer.fit(epinfer.Simulator(lambda theta, u: 0.0, {"p": "Beta(2, 5)"}), method="isebc", scheduler=address)
    with pytest.raises(epinfer.InputError, match="a worker cannot run epinfer"):
        epinfer.compare(tmp_path / "none", tmp_path / "lacking", scheduler=address)


@pytest.mark.long
def test_the_last_worker_goes(empty, tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "NO_WORKER", 0.5)
    before_task(monkeypatch, 6, empty.worker().kill)
    assert_stops_and_resumes("no worker was left", empty.scheduler_address, tmp_path)


@pytest.mark.parametrize("how", ["SIGKILL", pytest.param("SIGSTOP", marks=pytest.mark.long)])
def test_the_scheduler_goes(how, empty, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(clusters, "NO_ANSWER", 3.0)
    empty.worker()
    empty.client.close()
    before_task(monkeypatch, 6, lambda: empty.scheduler.send_signal(getattr(signal, how)))
    assert_stops_and_resumes("the scheduler at .* was lost", empty.scheduler_address, tmp_path)
    assert "Traceback" not in caplog.text


@pytest.mark.long
@pytest.mark.parametrize(("method", "task"), [("auto", 6), ("smc", 2), ("smc", 14)])
def test_the_time_limit_holds_when_the_last_worker_has_gone(method, task, empty, tmp_path, monkeypatch):
    worker, halts, usual = empty.worker(), [], clusters.Cluster.run

    def run(self, work, items, halt):
        halts.append(halt)
        if len(halts) == task:
            worker.kill()
            threading.Timer(1, halt.set, ["the time limit was reached"]).start()
        return usual(self, work, items, halt)

    monkeypatch.setattr(clusters.Cluster, "run", run)
    assert_stops_and_resumes("the time limit", empty.scheduler_address, tmp_path, MODEL, PEOPLE, method=method)


def test_an_address_that_is_not_one_is_bad_input():
    with pytest.raises(epinfer.InputError, match="--scheduler: cannot reach"):
        epinfer.fit(MODEL, PEOPLE, scheduler="nonsense://127.0.0.1")
