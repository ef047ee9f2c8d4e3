"""Which method suits a problem."""

from dassim_jax.innovations.preconditioner import can_precondition
from dassim_jax.methods.incremental import Incremental
from dassim_jax.methods.method import Method
from dassim_jax.methods.oi import OI
from dassim_jax.methods.psas import PSAS
from dassim_jax.methods.three_d_var import ThreeDVar
from dassim_jax.problem import Problem, layout_of, observation_count, penalty_of


def choose(problem: Problem) -> Method:
    """The exact method that is likely to be fastest, from shapes and types alone."""
    covariance, penalty = problem.covariance, penalty_of(problem)
    if not penalty.is_quadratic and not penalty.has_tangent:
        return ThreeDVar()
    if problem.bounds is not None:
        return Incremental(max_iterations=10_000)  # A smooth field that rests on a bound is a stiff problem.
    if covariance is None or problem.constraints:
        return Incremental()
    n, m = layout_of(problem).size, observation_count(problem)
    # A dense S takes m products with B, against a dozen with the preconditioner and many dozens without.
    preconditioned = can_precondition(problem)
    is_cheap = m <= 256 and n * m <= 2**16 and all(misfit.is_linear for misfit in penalty.misfits)
    # From a stored B it takes none, and then only its factor has to cost less than they do.
    is_read_off = covariance._is_stored and m <= n and m**3 <= 300 * n**2 and penalty.is_light
    is_small = m <= (8 if preconditioned else 32) or is_cheap or is_read_off
    lean_root = covariance.has_sqrt and covariance.control_size <= 8 * n
    if lean_root and not preconditioned and (m > n or not (penalty.is_quadratic or is_small)):
        return Incremental()
    if is_small:
        return OI()
    if not penalty.is_quadratic:
        return PSAS(max_iterations=10_000)  # It may take hundreds of outer loops, each with a full inner one.
    return PSAS()
