"""HBHᵀ + R, built once: its product, its blocks, its neighbor sets, and the sizes at which the ways change.

`signal` builds HBHᵀ. `observation_space` is its whitened view, for solvers, and `departures` is the view in the
observations' own units, for statistics and checks.
"""
