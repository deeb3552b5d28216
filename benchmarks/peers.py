"""The peers' estimators as compiled functions of a key and a matrix, in each of their likely settings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matfree import decomp, funm, stochtrace

Estimator = Callable[[Array, Any], Any]


def matfree(method: str, products: int, power: int = 1) -> dict[str, Estimator]:
    def compiled(estimator: Any, integrand: Any, sampler: Any, samples: int) -> Estimator:
        def estimate(key: Array, A: Any) -> Array:
            def matvec(vector: Array) -> Array:
                for _ in range(power):
                    vector = A @ vector
                return vector

            return estimator(integrand, sampler(jnp.ones(A.shape[0], A.dtype), num=samples))(matvec, key)

        return jax.jit(estimate)

    st, leave_one_out = stochtrace, stochtrace.estimator_leave_one_out
    settings = {
        "hutchinson": {
            "signs": (st.estimator_monte_carlo, st.monte_carlo_trace(), st.sampler_signs, products)
        },
        "xtrace": {
            "normal": (leave_one_out, st.leave_one_out_xtrace(), st.sampler_normal, products // 2),
            "signs": (
                leave_one_out,
                st.leave_one_out_xtrace(apply_resphering=False),
                st.sampler_signs,
                products // 2,
            ),
        },
        "xnystrace": {
            name: (leave_one_out, st.leave_one_out_xnystrace(nystrom=nystrom), st.sampler_normal, products)
            for name, nystrom in (("eigh", st.nystrom_eigh()), ("cholesky", st.nystrom_shifted_cholesky()))
        },
    }
    return {f"matfree {method} ({name})": compiled(*s) for name, s in settings.get(method, {}).items()}


def matfree_quadrature(f: Callable[[Array], Array], steps: int, probes: int, reortho: str) -> Estimator:
    """Stochastic Lanczos quadrature of tr f(A), with sign probes."""
    integrand = funm.monte_carlo_funm_sym(
        funm.dense_funm_sym_eigh(f), decomp.tridiag_sym(steps, reortho=reortho)
    )

    def estimate(key: Array, A: Any) -> Array:
        sampler = stochtrace.sampler_signs(jnp.ones(A.shape[0], A.dtype), num=probes)
        return stochtrace.estimator_monte_carlo(integrand, sampler)(lambda vector: A @ vector, key)

    return jax.jit(estimate)


def matfree_signs(key: Array, n: int, probes: int) -> np.ndarray:
    """The probes that `matfree_quadrature` draws from this key, as rows."""
    return np.asarray(stochtrace.sampler_signs(jnp.ones(n), num=probes)(key), np.float64)


def traceax_dense(method: str, products: int) -> dict[str, Estimator]:
    import lineax
    import traceax

    estimator = {
        "hutchinson": traceax.HutchinsonEstimator,
        "hutch++": traceax.HutchPlusPlusEstimator,
        "xtrace": traceax.XTraceEstimator,
        "xnystrace": traceax.XNysTraceEstimator,
    }[method]()

    def estimate(key: Array, A: Array) -> Array:
        operator = lineax.MatrixLinearOperator(A, lineax.positive_semidefinite_tag)
        return estimator.estimate(key, operator, products)[0]

    return {f"traceax {method}": jax.jit(estimate)}
