"""Which closures share a compilation, and what happens on a JAX whose programs cannot be read."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch.operators.kernels import _kernel
from jaxsketch.operators.tracing import _program
from tests.helpers import assert_close, compilations, random_matrix

POINTS = jnp.arange(1.0, 4)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def reverse_rule(factor, x):
    return x


reverse_rule.defvjp(lambda factor, x: (x, None), lambda factor, _, cotangent: (factor * cotangent,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward_rule(factor, x):
    return x


forward_rule.defjvp(lambda factor, primals, tangents: (primals[0], factor * tangents[0]))


@pytest.mark.parametrize("rule", [reverse_rule, forward_rule])
@pytest.mark.parametrize("kind", [float, np.float32, np.atleast_1d])
def test_a_changed_rule_changes_the_gradient(rule, kind):
    state = {}

    def k(a, b):
        return rule(state["factor"], a[None])[0] * b

    for factor in (1.0, 5.0):
        state["factor"] = kind(factor)
        gradient = jax.grad(lambda x: jnp.sum(js.operators.kernel(k, x, POINTS) @ jnp.ones(3)))(POINTS)
        assert gradient.tolist() == [6 * factor] * 3


def test_a_rule_that_only_a_second_derivative_meets():
    def curvature(factor):
        f = jax.custom_jvp(lambda x: x * x / 2)
        f.defjvp(lambda primals, tangents: (f(*primals), forward_rule(factor, *primals) * tangents[0]))
        op = functools.partial(js.operators.kernel, lambda a, b: f(a), y=jnp.ones(1))
        return jax.grad(jax.grad(lambda x: (op(x[None]) @ jnp.ones(1))[0]))(1.0)

    assert [curvature(1.0), curvature(5.0)] == [1, 5]


@pytest.mark.parametrize(
    "activation", [jax.nn.relu, functools.partial(reverse_rule, 1.0)], ids=["jvp", "vjp"]
)
def test_a_new_closure_with_a_custom_rule_compiles_nothing(activation):
    w = jnp.asarray(random_matrix(1, 3)[0])

    def product(x):
        return js.operators.hessian(lambda w: jnp.sum(activation(x @ w) ** 2), w) @ w

    first, second = (jnp.asarray(random_matrix(8, 3, seed=seed)) for seed in (1, 2))
    product(first)
    with compilations() as seen:
        found = product(second)
    assert seen == []
    assert_close(found, 2 * second.T @ activation(second @ w))


def test_a_rule_that_refuses_does_not_stop_the_product():
    def products(scale):
        f = jax.custom_jvp(lambda v: 2 * v)
        f.defjvp(lambda primals, tangents: 1 / 0)
        return js.as_operator(lambda v: f(scale * v), POINTS) @ POINTS

    products(POINTS)
    doubled = 2 * POINTS
    with compilations() as seen:
        found = products(doubled)
    assert (found.tolist(), seen) == ([4, 16, 36], [])


def test_the_caches_do_not_keep_a_closures_arrays():
    A = jnp.asarray(random_matrix(3, 3))
    alive = weakref.ref(A)
    js.as_operator(functools.partial(jnp.matmul, A), POINTS) @ POINTS
    del A
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(("module", "name"), [(_program, "content"), (_kernel, "unroll_short_sums")])
def test_a_saving_that_fails_switches_itself_off(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda jaxpr: jaxpr.no_such_field)
    x = random_matrix(4, 2)
    for scale in jnp.array([1.0, 3.0]):
        op = js.operators.kernel(lambda a, b, scale=scale: scale * jnp.sum(a * b), x)
        assert_close(op.to_dense(), scale * x @ x.T)
