import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dassim_jax._linearity import is_affine
from dassim_jax._tracing import Lifted

X = np.array([0.3, -1.2, 2.0, 0.7])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 2 * x[jnp.array([0, 2])] + 1,
        lambda x: jnp.ones((2, 4)) @ x / 3,
        lambda x: jnp.stack([x.mean(), jnp.diff(x)[0], jnp.cumsum(x)[2]]),
        lambda x: jnp.where(X > 0, jnp.roll(x, 1), 0),
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * 2),
        pytest.param(
            lambda x: jnp.interp(jnp.array([0.5]), jnp.arange(4.0), x),
            marks=pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later, interp branches on its values"),
        ),
    ],
)
def test_recognizes_affine_functions(function):
    assert is_affine(function, X)


@pytest.mark.parametrize(
    "function",
    [
        jnp.abs,
        jnp.floor,
        jnp.max,
        jax.nn.relu,
        lambda x: x * x,
        lambda x: 1 / x,
        lambda x: x + (x > 0),
        lambda x: x + x.astype(int),
    ],
)
def test_takes_nothing_else_for_affine(function):
    assert not is_affine(function, X)


def test_closures_that_differ_only_in_arrays_have_one_structure():
    first, second = (Lifted(lambda x, a=a: jnp.where(a > 0, a * x, 0).sum(), X) for a in (X, X[::-1].copy()))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    swapped = jax.tree.unflatten(jax.tree.structure(first), jax.tree.leaves(second))
    assert swapped(X) == pytest.approx(np.sum(X[::-1].clip(0) * X))


def scaled_gradient(factor):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    return function


@pytest.mark.parametrize(
    "pair",
    [
        (lambda x: 2 * x, lambda x: 3 * x),
        (lambda x: x[:2], lambda x: x[2:]),
        (lambda x: x**2, lambda x: x**3),
        (lambda x: x[0] - x[1], lambda x: x[1] - x[0]),
        (jax.jit(lambda x: X * x), jax.jit(lambda x: -X * x)),
        (scaled_gradient(1.0), scaled_gradient(2.0)),
    ],
)
def test_different_functions_never_share_a_program(pair):
    first, second = (Lifted(function, X) for function in pair)
    run = jax.jit(lambda lifted: jax.jvp(lifted, (X,), (X,)))
    run(first)
    np.testing.assert_allclose(run(second), jax.jvp(pair[1], (X,), (X,)))


@pytest.mark.parametrize(
    ("step", "is_linear"),
    [
        (lambda carry, force: ((0.9 * carry[0] + force, carry[1]), carry[0]), True),
        (lambda carry, force: ((carry[0] * force, carry[1] + 1), carry[0] * carry[1]), True),
        (lambda carry, _: ((carry[0], carry[0]), carry[0] * carry[1]), False),  # Only from the second step on.
    ],
)
def test_a_loop_is_linear_if_every_step_is(step, is_linear):
    def scanned(x):
        return jax.lax.scan(step, (x, jnp.ones(3)), jnp.arange(12.0).reshape(4, 3))[1]

    assert is_affine(scanned, jnp.ones(3)) == is_linear
    assert is_affine(lambda x: jax.lax.fori_loop(0, 3, lambda i, x: jnp.roll(x, 1) * i, x), jnp.ones(3))
