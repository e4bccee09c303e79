"""What the suites share: the protocol's runs, measurements in fresh processes, and tables."""

import json
import math
import multiprocessing
import os
import re
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle
from torch import Tensor

import kbrtorch as kbr
from kbrtorch.systems.catalogue import EXAMPLES, ladder

FOUR = ("seven", "nonnormal", "ladder", "burgers")
TRAINING_RUNS, TEST_RUNS = 48, 16
ROUNDS = 4  # in which timers take turns


@dataclass(frozen=True)
class Bench:
    data: Path
    jobs: int
    docs: Path
    baseline: Path | None

    def measure(self, calls: Iterable[tuple[Any, ...]], alone: bool = False) -> list[Any]:
        """Each (function, *arguments) in a process of its own, so that its memory is its own.

        They run side by side on one thread each, or `alone` with all the cores.
        """
        threads = (
            {}
            if alone
            else dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        )
        context = multiprocessing.get_context("spawn")
        with (
            patch.dict(os.environ, threads),
            ProcessPoolExecutor(1 if alone else self.jobs, context, max_tasks_per_child=1) as pool,
        ):
            # At the first failure, `map` cancels the calls that still wait.
            return list(map(cloudpickle.loads, pool.map(_call, calls)))


@dataclass
class Timer:
    """The least time for each run that `call` has taken."""

    call: Callable[[], Any]
    runs: int = 1
    seconds: float = math.inf

    def measure(self) -> float:
        once = timeit.timeit(self.call, number=1)
        more = timeit.repeat(self.call, number=1, repeat=min(int(0.2 / once), 1000))
        self.seconds = min(self.seconds, min([once, *more]) / self.runs)
        return self.seconds


def _call(call: tuple[Any, ...]) -> bytes:
    warnings.simplefilter("ignore")
    function, arguments = call[0], call[1:]
    result = function(*arguments)
    print(function.__name__, arguments, str(result)[:300], file=sys.stderr, flush=True)
    return cloudpickle.dumps(result)


def in_checkout(checkout: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """What `function` gives with the kbrtorch of another checkout. Arguments and result are plain data."""
    code = (
        f"import json, {function.__module__} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    )
    path = os.pathsep.join(map(str, [checkout.resolve(), Path(__file__).parents[1]]))
    command = [sys.executable, "-P", "-W", "ignore", "-c", code]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


def protocol(name: str, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """t, the inputs to train on, and those to test on."""
    t, u = EXAMPLES[name].inputs(TRAINING_RUNS, 2 * seed)
    return t, u, EXAMPLES[name].inputs(TEST_RUNS, 2 * seed + 1)[1]


def saved_model(folder: str, order: int) -> Path:
    """Of the ladder."""
    path = Path(folder, str(order))
    kbr.reduce(ladder(), *protocol("ladder", 0)[:2], order=order).save(path)
    return path


def timed_reduction(
    system: kbr.System,
    t: Tensor,
    u: Tensor,
    u_test: Tensor,
    tolerance: float = 1e-7,
    shared: Tensor | None = None,
    **settings: Any,
) -> dict[str, float]:
    began = time.perf_counter()
    model = kbr.reduce(system, t, u, **settings)
    seconds, gigabytes = time.perf_counter() - began, peak_gigabytes()

    def error_on(inputs: Tensor) -> float:
        truth = system.simulate(t, inputs, states=False, tolerance=tolerance)
        return kbr.relative_error(model.simulate(t, inputs).y, truth.y, system.y_rest)

    error = error_on(u_test)
    errors = {"error": error, "shared": error if shared is None else error_on(shared)}
    errors |= {"corner": model.info["worst_corner"]["error"]} if "worst_corner" in model.info else {}
    return errors | {"validation": model.validation_error, "seconds": seconds, "GB": gigabytes}


def processor_seconds() -> float:
    """Of this process and its compilers. On one thread, the clock of an idle machine shows the same."""
    return sum(os.times()[:4])


def peak_gigabytes() -> float:
    # getrusage would count the parent's memory at the fork too.
    return 1024e-9 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def percent(error: float) -> str:
    return f"{100 * error:.3g} %" if math.isfinite(error) and error < 10 else "diverges"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )
