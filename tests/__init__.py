"""A regular package, so that it comes before the `tests` that DAPPER installs for the benchmarks."""
