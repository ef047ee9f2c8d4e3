import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dassim_jax import check_adjoint, check_taylor
from tests.reference import only_some

STATE = np.linspace(270, 290, 12)


def with_rule(factor):
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (factor * x * g,))
    return square


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", only_some([1e-8, 1.0, 1e5], quick=[0]))
@pytest.mark.parametrize(
    "operator", [lambda x: x[::2] ** 4, jnp.diff, jnp.log, lambda x: {"sum": x.sum()}, with_rule(2)]
)
def test_sound_operators_pass(operator, scale, dtype):
    state = (scale * STATE).astype(dtype)
    assert check_adjoint(operator, state)
    assert check_taylor(operator, state)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "operator", [with_rule(2.2), lambda x: x * jax.lax.stop_gradient(x), lambda x: jnp.sqrt(x - 270)]
)
def test_taylor_catches_a_wrong_derivative(operator, dtype):
    assert not check_taylor(operator, STATE.astype(dtype))


def test_the_remainder_falls_with_the_step():
    check = check_taylor(jnp.square, np.ones(3), direction=np.ones(3))
    np.testing.assert_allclose(check.errors[:6], check.steps[:6] / 2, rtol=1e-6)


def test_the_adjoint_check_catches_a_wrong_adjoint():
    assert check_adjoint(jnp.cumsum, STATE, adjoint=lambda y: jnp.cumsum(y[::-1])[::-1])
    assert not check_adjoint(jnp.cumsum, STATE, adjoint=jnp.cumsum)
    assert not check_adjoint(with_rule(2.01), STATE)
