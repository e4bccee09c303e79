import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from conftest import grid
from distributed import Client, LocalCluster

import kbrtorch as kbr

T = grid(1, 10)
U = kbr.random_inputs(T, -2, 2, 50)


def lag(before_each_call=lambda: None, limit=np.inf):
    def f(x, u):
        before_each_call()
        return u - np.minimum(x, limit) ** 3

    return kbr.systems.from_numpy(f, lambda x: x, 1, 1)


@pytest.mark.parametrize(
    "pool",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))],
)
def test_the_result_does_not_depend_on_the_workers(pool):
    with pool() as executor:
        assert torch.equal(lag().simulate(T, U, executor=executor).x, lag().simulate(T, U).x)


@pytest.mark.slow
def test_a_dask_cluster_survives_the_death_of_a_worker(tmp_path):
    parent, marker = os.getpid(), tmp_path / "killed"

    def kill_the_first_worker():
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        runs = lag(kill_the_first_worker).simulate(T, U, executor=client.get_executor())
    assert marker.exists()
    assert torch.equal(runs.y, lag().simulate(T, U).y)


def test_an_interrupted_job_resumes_from_its_cache(tmp_path):
    calls = []

    def count_until_two_chunks_are_done():
        calls.append(1)
        if len(list(tmp_path.iterdir())) == 2 and not resumed:
            raise KeyboardInterrupt

    resumed, system = False, lag(count_until_two_chunks_are_done)
    whole = system.simulate(T, U)
    fresh_calls = len(calls)
    with pytest.raises(KeyboardInterrupt):
        system.simulate(T, U, cache=tmp_path)
    resumed = True
    calls.clear()
    assert torch.equal(system.simulate(T, U, cache=tmp_path).x, whole.x)
    assert len(calls) < 0.6 * fresh_calls


@pytest.mark.parametrize("states", [True, False])
def test_the_cache_never_gives_stale_or_damaged_runs(tmp_path, states):
    first = lag().simulate(T, U[:8], cache=tmp_path, states=states)
    changed = lag(limit=0.2)  # the same near rest, and different only where the runs go
    for system, u in ((changed, U[:8]), (lag(), 1.01 * U[:8])):
        cached = system.simulate(T, u, cache=tmp_path, states=states)
        assert torch.equal(cached.y, system.simulate(T, u).y)
        assert not torch.equal(cached.y, first.y)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:100])
    assert torch.equal(lag().simulate(T, U[:8], cache=tmp_path, states=states).y, first.y)
