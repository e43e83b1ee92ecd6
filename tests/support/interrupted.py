"""The child process of test_interrupts. It runs each case that it is sent, and says when to interrupt it."""

import json
import multiprocessing
import os
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import maps
import panels

import tractwise as tw
from tractwise.cli.main import main
from tractwise.inference.sampling import Bar, run_tasks
from tractwise.inference.slice import sampler
from tractwise.inference.whitened import chains

chains._WORK_PER_STRETCH = sampler._WORK_PER_STRETCH = 1e5  # so that a short run has many stretches


def say(what):
    os.write(1, f"{json.dumps(what)}\n".encode())


def ask_for_interrupt(phase, after):
    """Once, when a bar has come so far in this phase. The main thread then waits for it, so that no test is a race."""
    armed = [True]

    def enter(bar, description, total=None):
        bar.now, bar.done = description, 0

    def reach(bar, done):
        bar.done = done
        if bar.now == phase and done >= after and armed and armed.pop():
            say("now")
            if threading.current_thread() is threading.main_thread() and not multiprocessing.parent_process():
                time.sleep(60)

    def advance(bar, amount):
        ADVANCE(bar, amount)
        reach(bar, bar.done + amount)

    Bar.phase, Bar.reach, Bar.advance = enter, reach, advance


ADVANCE = Bar.advance


def regression(family="poisson_gamma", spatial="car", pool=False, **options):
    model = maps.model(maps.simulate(), family, spatial)
    if not pool:
        return maps.quiet_fit(model, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        return maps.quiet_fit(model, executor=executor, **options)


def folds(pool, **options):
    """A loop whose tasks call `fit`, as cross-validation's do."""
    tasks = [(options,)] * 3
    if not pool:
        return run_tasks(_fold, tasks, None, Bar(False))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        return run_tasks(_fold, tasks, executor, Bar(False))


def _fold(options):
    regression(**options)
    say("a fold returned a fit")


def panel(**options):
    return maps.quiet_fit(panels.model(panels.simulate(periods=8)), **options)


def backtest():
    return panels.model(panels.simulate(periods=10)).backtest(4, seed=1, progress=False)


def command(arguments):
    sys.argv[1:] = arguments
    sys.exit(main())


def outcome(run, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tw.ConvergenceWarning)
        try:
            fit = globals()[run](**options)
        except KeyboardInterrupt:
            return {"raised": True}
    fit.save("fit.nc")
    warned = [str(warning.message) for warning in caught if warning.category is tw.ConvergenceWarning]
    return {"raised": False, "warned": warned, "converged": fit.converged, "report": str(fit)}


if __name__ == "__main__":
    for line in sys.stdin:
        run, phase, after, options = json.loads(line)
        ask_for_interrupt(phase, after)
        result = outcome(run, options)
        for thread in threading.enumerate():
            if not thread.daemon and thread is not threading.main_thread():
                thread.join()
        say(result | {"processes": len(multiprocessing.active_children())})
