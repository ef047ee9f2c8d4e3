"""The loops of the main cases at full size, as benchmarks/lowering.py counts them. Nothing is compiled or run."""

import runpy
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import pytest

import dassim_jax as dassim
from dassim_jax.solvers.factorizations import cholesky
from dassim_jax.solvers.polar import polar
from tests.reference import only_some

FOLDER = Path(__file__).parents[2] / "benchmarks"
with mock.patch.object(sys, "path", [str(FOLDER), *sys.path]):
    BENCHMARK = runpy.run_path(str(FOLDER / "lowering.py"))


def counted(function, *arguments):
    return [str(loop) for loop in BENCHMARK["Program"].of(function, *arguments).loops()]


def test_nested_loops_multiply_and_one_of_unknown_length_is_marked():
    def repeated(row, count):
        return jax.lax.fori_loop(0, count, lambda _, x: jnp.sin(x), row)

    def program(table, count):
        nested = jax.lax.map(jax.jit(lambda row: jax.lax.map(jnp.cos, row)), table)
        return jax.lax.map(lambda row: repeated(row, count), nested)

    assert counted(program, jnp.ones((7, 5)), jnp.array(3)) == ["35", "7 × data"]


def test_neither_a_solvers_iterations_nor_a_loop_for_the_cpu_alone_are_counted():
    def program(matrices):
        return jax.lax.map(lambda x: polar(x, 1.0), jax.vmap(cholesky)(matrices))

    assert counted(program, jnp.ones((70, 3, 3))) == ["70"]


@pytest.mark.parametrize("name", only_some(BENCHMARK["CASES"], [2, 5, 6]))
def test_an_accelerator_takes_few_passes(name):
    with dassim.shaped_for("accelerator", memory=BENCHMARK["MEMORY"]):
        loops = BENCHMARK["CASES"][name]().loops()
    assert [loop for loop in loops if loop.passes > BENCHMARK["MOST_PASSES"]] == []
