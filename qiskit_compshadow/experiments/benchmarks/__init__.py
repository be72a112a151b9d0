"""The benchmarks, each an `Experiment`."""
