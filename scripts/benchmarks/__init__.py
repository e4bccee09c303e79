"""The benchmark suites. Each has `run(bench)`, which returns its tables by name."""
