"""No two files of the package import each other, directly or by way of others, anywhere in their code."""

import graphlib

import grimp
import pytest


def test_no_files_import_each_other():
    graph = grimp.build_graph("dassim_jax", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "dassim_jax.problem" in imports["dassim_jax.methods.driver"]
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"These import each other: {error.args[1]}")
