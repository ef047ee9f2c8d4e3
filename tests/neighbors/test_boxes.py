"""Searches and sums that pass over far blocks of points, against all pairs in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dassim_jax._platform import shaped_for
from dassim_jax.neighbors.boxed_search import nearest_in_boxes
from dassim_jax.neighbors.near_pairs import NearPairs
from dassim_jax.neighbors.near_tiles import fold_tiles
from tests.reference import only_some

RNG = np.random.default_rng(0)
KINDS = ["cpu", "accelerator"]
SMALL_MEMORY = 2e7
"""An accelerator with so many bytes takes several passes over these cases."""


def squares(targets, sources):
    return ((targets[:, None] - sources) ** 2).sum(axis=-1)


def lattice(size):
    return RNG.permutation(np.indices((size, size)).reshape(2, -1).T).astype(float)


NETWORKS = {
    "a lattice, full of ties": (lattice(30), lattice(48), np.inf),
    "a cluster in a wide domain": (
        RNG.normal(size=(700, 3)) * RNG.choice([1e-3, 1e3], (700, 1)),
        RNG.normal(size=(2500, 3)) * RNG.choice([1e-3, 1e3], (2500, 1)),
        np.inf,
    ),
    "a radius that many lie on": (lattice(30) + 25, lattice(48), 2.0),
    "all in one place": (RNG.normal(size=(130, 1)), np.zeros((2500, 1)), np.inf),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", only_some(NETWORKS, [0]))
def test_the_search_finds_what_a_sort_of_all_distances_finds(name, kind):
    targets, sources, radius = NETWORKS[name]
    used = RNG.uniform(size=len(sources)) < 0.8

    def score(squares):
        return jnp.where(squares <= radius**2, -squares, -jnp.inf).astype("float32")

    with shaped_for(kind, memory=SMALL_MEMORY):
        found = jax.jit(lambda *x: nearest_in_boxes(*x, 11, score))(
            targets, np.where(used[:, None], sources, np.nan), used
        )
    scores = np.where(used, score(squares(targets, sources)), -np.inf)
    expected = np.argsort(-scores, kind="stable")[:, :11]
    expected[np.take_along_axis(scores, expected, 1) == -np.inf] = -1
    np.testing.assert_array_equal(np.sort(found), np.sort(expected))


def test_the_search_scores_under_a_tenth_of_the_pairs():
    scored = []

    def score(squares):
        jax.debug.callback(lambda: scored.append(squares.size))
        return -squares.astype("float32")

    points = RNG.uniform(size=(2, 20_000, 2))
    jax.block_until_ready(jax.jit(lambda x: nearest_in_boxes(*x, jnp.ones(20_000, bool), 4, score))(points))
    jax.effects_barrier()
    assert 4 * 20_000 < sum(scored) < 20_000**2 / 10


@pytest.mark.parametrize("table_shape", [(7, 64), (500, 512)])
def test_each_near_block_is_in_one_tile_and_no_far_one_in_any(table_shape):
    rows, columns = (np.sort(RNG.uniform(0, 6, (1, count))) + np.array([0, 0.1])[:, None, None] for count in (45, 333))

    def count(visits, tiles):
        return visits.at[tiles.rows[:, None], tiles.columns].add(1)

    visits = jax.jit(
        lambda a, b: fold_tiles(count, jnp.zeros((45, 334)), [a], [b], at_once=3, table_shape=table_shape)
    )(rows, columns)
    gaps = np.maximum(np.abs(rows[0].T - columns[0]) - 0.1, 0)
    np.testing.assert_array_equal(visits[:, :-1], gaps**2 <= 1.001)


ARGUMENTS = (1.5, RNG.uniform(0, 30, (301, 2)), RNG.uniform(0, 30, (530, 2)), RNG.normal(size=530))


def bump(radius, targets, sources):
    return jnp.maximum(1 - squares(targets, sources) / radius**2, 0) ** 3


def near(radius, targets, sources, vector):
    pairs = NearPairs.between([targets], [sources])
    return pairs.product(lambda a, b: bump(radius, a, b), targets, sources, vector, radius)


def dense(radius, targets, sources, vector):
    return bump(radius, targets, sources) @ vector


def gradient(product):
    return jax.grad(lambda *x: jnp.sum(jnp.sin(product(*x))), argnums=(0, 1, 2, 3))


def tangent(product):
    return lambda *x: jax.jvp(product, x, jax.tree.map(jnp.cos, x))


def over_radii(product):
    return lambda radius, *rest: jax.vmap(lambda radius: product(radius, *rest))(radius * jnp.array([1.0, 3.0]))


def over_vectors(product):
    return lambda *x: jax.vmap(lambda vector: product(*x[:3], vector))(jnp.stack([x[3], x[3] ** 2, 1 - x[3]]))


TRANSFORMS = {
    "gradient": gradient,
    "tangent": tangent,
    "forward over reverse": lambda product: tangent(gradient(product)),
    "reverse over reverse": lambda product: gradient(lambda *x: gradient(product)(*x)[1]),
    "gradient of a batch of radii": lambda product: gradient(over_radii(product)),
    "gradient of a batch of vectors": lambda product: gradient(over_vectors(product)),
    "a batch of gradients": lambda product: over_vectors(gradient(product)),
    "several vectors": lambda product: lambda *x: product(*x[:3], x[3][:, None] ** jnp.arange(3)),
}


@pytest.mark.parametrize(
    ("name", "kind"), only_some([(name, "cpu") for name in TRANSFORMS] + [("gradient", "accelerator")], [0, 1, 8])
)
def test_a_product_over_near_pairs_transforms_as_the_dense_one(name, kind):
    with shaped_for(kind, memory=SMALL_MEMORY / 4):
        found = jax.jit(TRANSFORMS[name](near))(*ARGUMENTS)
    expected = jax.jit(TRANSFORMS[name](dense))(*ARGUMENTS)
    for own, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, theirs, atol=1e-12 * np.abs(theirs).max(), rtol=0)


def test_a_position_that_is_not_finite_spoils_the_product():
    _, targets, sources, vector = ARGUMENTS

    def product(targets, sources, vector):
        return NearPairs.between([targets], [sources]).product(squares, targets, sources, vector)

    assert np.isnan(jax.jit(product)(targets, np.vstack([[np.nan, 0], sources[1:]]), vector)).all()
