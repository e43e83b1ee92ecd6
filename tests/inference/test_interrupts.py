"""Ctrl-C, as a real signal to a child process. Work that fails to stop would outlast the child's time limit."""

import contextlib
import ctypes
import json
import os
import pkgutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import panels
import pytest
from maps import model, quiet_fit
from numba.extending import overload
from paths import SUPPORT

import tractwise as tw
from tractwise.cli.main import main
from tractwise.inference import interrupts
from tractwise.inference.sampling import Bar
from tractwise.inference.slice import sampler
from tractwise.inference.whitened import chains

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="signals and process groups"),
    pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning"),
]
PATIENCE = 400  # seconds, with room for compiling
ENDLESS = {"method": "slice", "iterations": 10**9, "burn_in": 10**9 - 1000, "chains": 1}


class Child:
    def __init__(self, folder):
        self.folder, script = folder, SUPPORT / "interrupted.py"
        self.process = subprocess.Popen(
            [sys.executable, script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job starts deaf
        )

    def interrupt(self, run, phase, after, send=os.killpg, **options):
        """A terminal signals the whole group of processes, and `kill` only the parent."""
        limit = threading.Timer(PATIENCE, self.kill)
        limit.start()
        try:
            print(json.dumps([run, phase, after, options]), file=self.process.stdin, flush=True)
            assert self.process.stdout.readline() == '"now"\n'
            send(self.process.pid, signal.SIGINT)
            return self.process.stdout.read() if run == "command" else json.loads(self.process.stdout.readline())
        except BaseException:
            self.kill()
            raise
        finally:
            limit.cancel()

    def partial_fit(self, *case, **options):
        result, fit = self.interrupt(*case, **options), tw.load(self.folder / "fit.nc")
        assert (result["raised"], result["converged"], result["processes"], fit.converged) == (False, False, 0, False)
        assert len(result["warned"]) == 1
        assert "incomplete" in result["warned"][0]
        assert "incomplete" in result["report"].splitlines()[0]
        assert str(fit) == result["report"]
        assert all(np.isfinite(draws).all() for draws in fit.idata["posterior"].data_vars.values())
        assert np.isfinite(fit.predict()).all(axis=None)
        return fit

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


@pytest.fixture(scope="module")
def started():
    children = []
    yield children
    for child in children:
        child.kill()
        child.process.stdin.close()
        child.process.stdout.close()


@pytest.fixture
def child(started, tmp_path_factory):
    if not started or started[-1].process.poll() is not None:
        started.append(Child(tmp_path_factory.mktemp("child")))
    return started[-1]


@pytest.fixture(autouse=True)
def stretches_like_the_childs(monkeypatch):
    for module in (chains, sampler):
        monkeypatch.setattr(module, "_WORK_PER_STRETCH", 1e5)


def assert_starts(whole, partial):
    """Each chain that was kept is the start of one of the uninterrupted run's, and is shorter."""
    whole, partial = (fit.idata["posterior"]["beta"].to_numpy() for fit in (whole, partial))
    assert partial[..., 0].size < whole[..., 0].size
    assert all(any(np.array_equal(chain, other[: len(chain)]) for other in whole) for chain in partial)


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({"max_iterations": 1000}, {}),
        ({"max_iterations": 1000}, {"pool": True}),
        ({"method": "slice", "iterations": 1200, "burn_in": 200}, {}),
    ],
)
def test_the_finished_draws_are_kept(child, areas, options, how):
    partial = child.partial_fit("regression", "Sampling", 1500, **options, **how)
    assert partial.idata["posterior"]["rho"].size > 750
    assert_starts(quiet_fit(model(areas), **options), partial)


def test_a_run_that_is_being_extended_keeps_both_its_parts(child, areas):
    partial = child.partial_fit("regression", "Sampling further", 1, draws=175, tune=1)  # so poorly tuned
    assert "one in 2 kept" in str(partial)
    assert_starts(quiet_fit(model(areas), draws=175, tune=1, max_iterations=350), partial)


def test_nuts_keeps_its_finished_draws(child):
    options = {"family": "poisson", "spatial": None, "method": "nuts", "draws": 10**6, "tune": 100}
    sizes = child.partial_fit("regression", "Sampling", 1000, **options).idata["posterior"].sizes
    assert sizes["draw"] < 10**6


def test_the_panel_keeps_its_finished_draws(child):
    options = {"method": "mcmc", "chains": 2, "tune": 20}
    partial = child.partial_fit("panel", "Sampling", 100, draws=10**5, **options)
    draws = partial.idata["posterior"].sizes["draw"] + 1
    assert draws < 10**5
    whole = quiet_fit(panels.model(panels.simulate(periods=8)), draws=draws, max_iterations=draws, **options)
    assert_starts(whole, partial)


def test_only_whole_blocks_are_kept(child):
    options = {"method": "block", "blocks": 50, "block_size": 20, "draws": 50, "tune": 40}
    partial = child.partial_fit("regression", "Sampling blocks", 3, **options)
    assert "3 finished blocks" in " ".join(str(partial).split())
    assert partial.idata["posterior"]["rho"].shape == (4, 50, 3)


@pytest.mark.parametrize(
    ("run", "phase", "options"),
    [
        ("regression", "Warming up", {}),
        ("regression", "Burning in", ENDLESS),
        ("regression", "Burning in", ENDLESS | {"method": "block", "block_method": "slice", "block_size": 20}),
        ("panel", "Warming up", {"method": "mcmc", "tune": 10**5}),
        ("panel", "Approaching the maximum", {}),
        ("backtest", "Backtesting", {}),
    ],
)
def test_with_too_little_to_keep_the_interrupt_goes_on(child, run, phase, options):
    assert child.interrupt(run, phase, 1, **options) == {"raised": True, "processes": 0}


@pytest.mark.parametrize(("pool", "send"), [(False, "kill"), (True, "kill"), (True, "killpg")])
def test_a_loop_of_fits_stops_and_takes_no_partial_fit(child, pool, send):
    options = {"method": "slice", "iterations": 10**6, "burn_in": 0, "draws": 10**5, "chains": 1}
    result = child.interrupt("folds", "Sampling", 500, getattr(os, send), pool=pool, **options)
    assert result == {"raised": True, "processes": 0}


def test_the_command_line_writes_the_partial_results_and_exits_130(child, areas):
    areas.to_csv(child.folder / "areas.csv", index=False)
    arguments = ["fit", "areas.csv", "--formula", "count ~ poverty", "--draws", "100000", "--out", "out", "--dbf"]
    printed, folder = child.interrupt("command", "Sampling", 2000, arguments=arguments), child.folder / "out"
    assert child.process.wait() == 130
    with pytest.raises(ProcessLookupError):
        os.killpg(child.process.pid, 0)
    assert printed == f"{tw.load(folder / 'fit.nc')}\n"
    assert "incomplete" in printed.splitlines()[0]
    assert "incomplete" in (folder / "report.html").read_text()
    assert len(pd.read_csv(folder / "predictions.csv")) == len(tw.read_table(folder / "predictions.dbf")) == len(areas)


@pytest.fixture
def hearing():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_an_interrupt_while_saving_waits_for_the_files(hearing, areas, tmp_path, monkeypatch):
    areas.to_csv(tmp_path / "areas.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tractwise.storage.saved_file.seal", lambda _: signal.raise_signal(signal.SIGINT) or b"")
    assert main(["fit", "areas.csv", "--formula", "count ~ poverty", "--method", "ml", "--out", "."]) == 130
    assert tw.load("fit.nc").converged
    assert Path("report.html").exists()


def interrupting(monkeypatch, target, times=1):
    """Ctrl-C arrives as this function is first called."""
    owner, name = pkgutil.resolve_name(target.rpartition(".")[0]), target.rpartition(".")[2]
    function, waiting = getattr(owner, name), [signal.SIGINT] * times

    def interrupted(*arguments, **options):
        while waiting:
            signal.raise_signal(waiting.pop())
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)


SHORT = {"draws": 50, "tune": 40}
WARN = "tractwise.models.common.fit.Fit._warn"


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("tractwise.inference.sampling.has_converged", {}),
        ("tractwise.inference.whitened.sampler.Draws", SHORT),
        ("tractwise.inference.slice.sampler.Draws", {"method": "slice", "iterations": 200, "burn_in": 100}),
        ("tractwise.models.regression.methods.BlockRun", SHORT | {"method": "block", "blocks": 2, "block_size": 20}),
        (WARN, SHORT),
    ],
)
def test_an_interrupt_just_after_sampling_leaves_the_whole_fit(hearing, areas, monkeypatch, capsys, target, options):
    whole = quiet_fit(model(areas, "poisson", None), **options)
    interrupting(monkeypatch, target)
    assert str(quiet_fit(model(areas, "poisson", None), **options).coefficients) == str(whole.coefficients)
    assert "Press Ctrl-C again" in capsys.readouterr().err


def test_an_interrupt_just_after_the_panels_sampling_leaves_the_whole_fit(hearing, monkeypatch):
    interrupting(monkeypatch, "tractwise.models.panel.methods.likelihood_at")
    fit = quiet_fit(panels.model(panels.simulate(periods=8)), method="mcmc", chains=2, tune=20, draws=20)
    assert fit.idata["posterior"]["rho"].shape == (2, 20)
    assert "incomplete" not in str(fit)


def test_an_interrupt_between_two_parts_of_a_run_stops_it(hearing, areas, monkeypatch):
    interrupting(monkeypatch, "tractwise.inference.sampling.has_converged")
    fit = quiet_fit(model(areas), draws=175, tune=1)
    assert fit.idata["posterior"]["rho"].shape == (4, 175)
    assert "incomplete" in str(fit)


def test_a_second_interrupt_gives_the_fit_up(hearing, areas, monkeypatch):
    interrupting(monkeypatch, WARN, times=2)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(model(areas, "poisson", None), **SHORT)


def test_a_command_that_is_interrupted_just_after_sampling_writes_its_files(hearing, areas, tmp_path, monkeypatch):
    areas.to_csv(tmp_path / "areas.csv", index=False)
    monkeypatch.chdir(tmp_path)
    interrupting(monkeypatch, WARN)
    assert main(["fit", "areas.csv", "--formula", "count ~ poverty", "--seed", "1", "--out", "."]) == 130
    assert tw.load("fit.nc").converged


def compiles_after(action):
    """A function that does `action` in the middle of its first compilation."""
    waiting = [action]

    def one():
        pass

    @overload(one)
    def _():
        waiting and waiting.pop()()
        return lambda: 1

    return numba.njit(lambda: one())


def test_an_interrupt_in_a_callback_of_the_compiler_is_not_lost(hearing):
    function = compiles_after(ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt), Bar(shown=False):
        function()
    assert not function.signatures
    assert function() == 1


def test_a_task_that_is_no_longer_wanted_stops_compiling():
    unwanted = threading.Event()
    function = compiles_after(unwanted.set)
    with pytest.raises(KeyboardInterrupt):
        interrupts.as_task((unwanted.is_set,), function)
    assert not function.signatures


@pytest.mark.parametrize(
    ("lengths", "chains", "rows"), [([90, 100, 0, 95], [0, 1, 3], 90), ([100, 20, 20], [0], 100), ([7, 7, 9], [2], 9)]
)
def test_chains_are_cut_to_keep_the_most_draws(lengths, chains, rows):
    found = interrupts.usable(np.array(lengths))
    assert (list(found[0]), found[1]) == (chains, rows)
