"""What the first analysis of the regional case, and its first gradient, spend on tracing and compiling.

Each call is timed in a new process, with no persistent cache. Give a git revision, such as 21a58a1, to time the package
as it was then beside this checkout. It then exits with 1 unless each first call takes at most half as long as there.
"""

import argparse
import contextlib
import functools
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from gradients import one_gradient
from measure import at_revision, describe_machine, in_new_process
from regional import make_case, with_dassim

WARM_CALLS = 9


class Seconds(NamedTuple):
    first: float
    warm: float
    """The median of the later calls."""


def analysis() -> Callable[[], Any]:
    return functools.partial(with_dassim, make_case("Gaussian"))


def gradient() -> Callable[[], Any]:
    return one_gradient("the default")


def time_calls(make: Callable[[], Callable[[], Any]], clock: Callable[[], float]) -> Seconds:
    jax.config.update("jax_enable_compilation_cache", False)
    call = make()
    times = []
    for _ in range(1 + WARM_CALLS):
        start = clock()
        jax.block_until_ready(call())
        times.append(clock() - start)
    return Seconds(times[0], statistics.median(times[1:]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="a git revision to compare with")
    parser.add_argument("--rounds", type=int, default=3, help="how many processes to take the median of")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, which a busy machine disturbs less")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    packages: dict[str, Callable] = {"this checkout": contextlib.nullcontext}
    if options.revision:
        packages[options.revision] = functools.partial(at_revision, options.revision)

    print(describe_machine(), end="\n\n")
    print("| call | package | first | warm |\n| --- | --- | --- | --- |")
    shares = {}
    for make in (analysis, gradient):
        rounds = {name: [] for name in packages}
        for _ in range(options.rounds):  # In turns, so that a busy moment hits both.
            for name, package in packages.items():
                with package():
                    rounds[name].append(in_new_process(time_calls, make, clock))
        medians = {name: Seconds(*map(statistics.median, zip(*found, strict=True))) for name, found in rounds.items()}
        for name, seconds in medians.items():
            print(f"| {make.__name__} | {name} | {seconds.first:.1f} s | {seconds.warm:.3f} s |", flush=True)
        if options.revision:
            shares[make.__name__] = medians["this checkout"].first / medians[options.revision].first
    for name, share in shares.items():
        print(f"\nThe first {name} takes {share:.0%} of its time at {options.revision}.")
    return 0 if all(share <= 0.5 for share in shares.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
