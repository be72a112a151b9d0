"""The benchmarks. See `catalog` for what each module holds."""
