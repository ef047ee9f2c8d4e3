"""Each case beside its peer, in a new process for each. It writes the table of docs/performance.md.

Give words from the cases' names to run only those. Exits with 1 if a ratio or an accuracy falls short.
"""

import importlib
import sys

from measure import Contest, describe_machine, in_new_process, own_peak_memory, publish, race

CASES = [
    # The name, the peer, the least ratio, and the module and function that make the contest.
    ("regional", "SciPy FFT + CG", 8, "regional", "contest", "Gaussian"),
    ("the same with SOAR", "SciPy FFT + CG", 0, "regional", "contest", "SOAR"),
    ("local OI", "gridpp", 6, "local_oi", "contest"),
    ("global, one product", "ducc0 + SciPy", 1, "spherical", "one_product", True),
    ("the same through `mv`", "ducc0 + SciPy", 0, "spherical", "one_product", False),
    ("global analysis", "ducc0 + SciPy CG", 2, "spherical", "whole_analysis"),
    ("nonlinear", "ADAO", 50, "nonlinear", "contest"),
    ("3D-Var cycle", "DAPPER", 50, "lorenz", "three_d_var"),
    ("ETKF cycle", "DAPPER", 20, "lorenz", "etkf"),
]


def hold(module: str, function: str, *arguments: object) -> tuple[float, bool, str]:
    """The ratio, whether the accuracy is equal, and the table's cells. Memory is read before the peer first runs."""
    contest: Contest = getattr(importlib.import_module(module), function)(*arguments)
    first = race({"ours": contest.ours}, 1)["ours"].first
    memory = own_peak_memory()
    ours, peer = race({"ours": contest.ours, "peer": contest.peer}, contest.repeats).values()
    (accuracy, is_equal), ratio = contest.judge(ours.result, peer.result), peer.warm / ours.warm
    times = f"{peer.warm:.3g} s | {ours.warm:.3g} s | {ratio:.{(ratio < 3) + (ratio < 20)}f}×"
    return ratio, bool(is_equal), f"{times} | {first - ours.warm:.0f} s | {memory:.1f} GB | {accuracy}"


def main(words: list[str]) -> int:
    print(describe_machine(), end="\n\n")
    rows, missed = [], []
    for name, peer, least, *maker in CASES:
        if not words or any(word in name for word in words):
            ratio, is_equal, cells = in_new_process(hold, *maker)
            rows.append(f"{name} | {peer} | {cells}")
            missed += [name] * (ratio < least or not is_equal)
            print(rows[-1], flush=True)
    if not words:
        publish("peers", "case | peer | its time | ours | ratio | compiling | peak memory | accuracy", rows)
    print(f"\nShort of the target: {', '.join(missed) or 'none'}")
    return len(missed) > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
