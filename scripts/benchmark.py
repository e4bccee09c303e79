"""Measure kbrtorch, and write the tables into docs/benchmarks.md: python scripts/benchmark.py [SUITE ...]."""

import argparse
import importlib.util
import re
from pathlib import Path

import torch
from benchmarks.harness import Bench

from kbrtorch.support.files import write_atomically

SUITES = (
    "accuracy",
    "rivals",
    "orders",
    "cost",
    "iteration",
    "paper",
    "linear",
    "scale",
    "large",
    "parametric",
    "simulators",
    "population",
    "measured",
    "identifiers",
    "recorded",
    "fields",
    "twins",
    "trust",
    "speed",
    "gradients",
    "control",
    "passivity",
    "hysteresis",
    "spice",
    "gpu",
)
NEED_DATA = {
    "cost",
    "large",
    "parametric",
    "simulators",
    "linear",
    "measured",
    "identifiers",
    "recorded",
    "fields",
    "twins",
    "passivity",
}
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["accuracy"], help=f"any of {', '.join(SUITES)}, or all")
    parser.add_argument("--data", type=Path, help="the folder of public data, for some suites")
    parser.add_argument("--baseline", type=Path, help="another checkout, for some suites to compare with")
    parser.add_argument("--jobs", type=int, default=2, help="measurements at once, each on one thread")
    options = parser.parse_args()
    suites = SUITES if options.suites == ["all"] else options.suites
    if unknown := set(suites) - set(SUITES):
        parser.error(f"There is no suite {unknown.pop()!r}.")
    if (needy := NEED_DATA & set(suites)) and not (options.data and options.data.is_dir()):
        parser.error(f"The {needy.pop()} suite needs --data. docs/benchmarks.md lists the files.")
    if options.baseline and not (options.baseline / "kbrtorch").is_dir():
        parser.error("--baseline must be a checkout, such as a folder made by git worktree add.")
    lacking = {
        "identifiers": not importlib.util.find_spec("jax_sysid")
        and "the extra of that name, in an environment without PyBaMM",
        "gpu": not torch.cuda.is_available() and "a GPU, and a torch with CUDA",
    }
    for suite in suites:
        if need := lacking.get(suite):
            if options.suites != ["all"]:
                parser.error(f"The {suite} suite needs {need}.")
            print(f"The {suite} suite is left out, since it needs {need}.")
            continue
        tables = importlib.import_module(f"benchmarks.{suite}").run(
            Bench(options.data, options.jobs, PAGE.parent, options.baseline)
        )
        page = PAGE.read_text(encoding="utf-8")
        for name, table in tables.items():
            print(f"\n{table}\n", flush=True)
            opening, closing = f"<!-- {name} -->\n", "<!-- end -->"
            # A table with no place on the page, as a comparison with a baseline, is only printed.
            if old := re.search(f"{opening}.*?{closing}", page, re.DOTALL):
                page = page.replace(old[0], f"{opening}{table}\n{closing}")
        write_atomically(PAGE, page)


if __name__ == "__main__":
    main()
