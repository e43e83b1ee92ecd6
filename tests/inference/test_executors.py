"""The same numbers in one process, in a pool and on Dask, and when a worker dies."""

import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from pathlib import Path

import panels
import pytest
from distributed import Client, LocalCluster
from maps import model, quiet_fit, simulate

import tractwise as tw
from tractwise.cli.main import main
from tractwise.inference.retrying import ATTEMPTS
from tractwise.inference.sampling import Bar, run_tasks

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")

METHODS = {
    "mcmc": {"draws": 50, "tune": 40},
    "slice": {"iterations": 500},
    "block": {"blocks": 3, "block_size": 20, "draws": 50, "tune": 40},
}


class Sabotaged(Executor):
    """Passes tasks on, but the process that takes the third one ends itself, once."""

    def __init__(self, executor, mark):
        self.executor, self.mark, self.submitted = executor, mark, 0

    def submit(self, function, *arguments):
        self.submitted += 1
        return self.executor.submit(dying_once(self.mark, function) if self.submitted == 3 else function, *arguments)


def dying_once(mark, function):
    def task(*arguments):
        if not Path(mark).exists():
            Path(mark).touch()
            os._exit(1)
        return function(*arguments)

    return task


def draws(method, executor=None):
    return quiet_fit(model(simulate()), method=method, executor=executor, **METHODS[method]).idata


@pytest.fixture(scope="module")
def expected():
    return {method: draws(method) for method in METHODS}


@pytest.fixture(scope="module")
def client(expected):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_dask_gives_the_same_draws(client, expected, method):
    assert draws(method, client.get_executor()).equals(expected[method])


def test_the_command_line_takes_a_scheduler(client, areas, tmp_path, capsys):
    areas.to_csv(tmp_path / "areas.csv", index=False)
    arguments = ["fit", str(tmp_path / "areas.csv"), "--formula", "count ~ poverty", "--seed", "1", "--tune", "40"]
    assert main(arguments) == 0
    alone, before = capsys.readouterr().out, client.cluster.scheduler.n_tasks
    assert main([*arguments, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == alone
    assert client.cluster.scheduler.n_tasks > before
    assert main([*arguments, "--scheduler", "nonsense://"]) == 2


@pytest.mark.slow
def test_a_panels_windows_and_chains_run_on_a_scheduler(client, tmp_path, capsys):
    panels.simulate(periods=10).to_csv(tmp_path / "panel.csv", index=False)
    panels.edges(panels.lattice()).to_csv(tmp_path / "edges.csv", index=False)
    arguments = ["panel", str(tmp_path / "panel.csv"), "--formula", "count ~ poverty", "--seed", "1"]
    arguments += ["--ids", "area", "--time", "period", "--weights", str(tmp_path / "edges.csv")]
    scheduler = ["--scheduler", client.scheduler.address]
    for job in (["--backtest", "3"], ["--method", "mcmc", "--draws", "20", "--tune", "20", "--chains", "2"]):
        assert main([*arguments, *job]) == 0
        alone, before = capsys.readouterr().out, client.cluster.scheduler.n_tasks
        assert main([*arguments, *job, *scheduler]) == 0
        assert capsys.readouterr().out == alone
        assert client.cluster.scheduler.n_tasks > before
    assert main([*arguments, *scheduler]) == 2


@pytest.mark.slow
def test_folds_on_dask_give_the_same_scores_though_a_worker_dies(client, tmp_path):
    fit = quiet_fit(model(simulate()), **METHODS["mcmc"])
    alone = tw.cross_validate(fit, 3, progress=False)
    spread = tw.cross_validate(fit, 3, progress=False, executor=Sabotaged(client.get_executor(), tmp_path / "died"))
    assert spread.predictions.equals(alone.predictions)
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_dask_worker_that_dies_costs_a_retry(client, expected, tmp_path):
    client.cluster.scheduler.allowed_failures = 0  # so the retry must be ours
    assert draws("block", Sabotaged(client.get_executor(), tmp_path / "died")).equals(expected["block"])
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_pool_gives_the_same_draws_and_is_replaced_when_it_breaks(expected, tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for method in METHODS:
            assert draws(method, pool).equals(expected[method])
        with pytest.warns(UserWarning, match="A worker died"):
            assert run_tasks(dying_once(tmp_path / "died", pow), [(2, 3), (3, 2)], pool, Bar(False)) == [8, 9]


class Unreliable(Executor):
    def __init__(self, losses):
        self.losses, self.submitted = losses, 0

    def submit(self, function, *arguments):
        self.submitted, future = self.submitted + 1, Future()
        future.set_result(function(*arguments)) if self.submitted > self.losses else future.set_exception(
            ConnectionError()
        )
        return future


def test_retries_end_and_a_tasks_own_error_is_not_retried():
    assert run_tasks(abs, [(-1,)], Unreliable(ATTEMPTS - 1), Bar(False)) == [1]
    with pytest.raises(RuntimeError, match=f"lost {ATTEMPTS} times"):
        run_tasks(abs, [(-1,)], Unreliable(ATTEMPTS), Bar(False))
    with pytest.raises(ZeroDivisionError):
        run_tasks(divmod, [(1, 0)], executor := Unreliable(0), Bar(False))
    assert executor.submitted == 1
