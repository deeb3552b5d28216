"""Generated functions, as operators and in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import assert_close


def expressions(leaves, unary, binary):
    def extend(parts):
        return st.one_of(
            st.builds(str.format, st.sampled_from(unary), parts),
            st.builds(str.format, st.sampled_from(binary), parts, parts),
        )

    part = st.recursive(st.sampled_from(leaves), extend, max_leaves=4)
    return st.builds(str.format, st.sampled_from(binary), part, part)


def function_of(text, module=jnp, **names):
    return eval(f"lambda a, b: {text}", {"m": module, "jit": jax.jit, **names})


def pairwise(k, x, y):
    return jax.vmap(jax.vmap(k, (None, 0)), (0, None))(x, y)


INTEGER = expressions(
    ["a", "b", "(a - b)", "(a * b)"],
    ["(-{})", "abs({})", "({} % 7)", "({} // 3)", "({} & 5)", "({} - 25_000_000)", "({} ** 2)"],
    ["({} + {})", "({} - {})", "({} * {})", "m.maximum({}, {})", "m.where({} < {}, a, b)"],
)


class Watched(int):
    """Python's integers, which note whether a result leaves these bounds."""

    has_wrapped, bounds = False, np.iinfo(np.int32)


def _watch(name):
    def method(*operands):
        result = getattr(int, name)(*operands)
        Watched.has_wrapped |= not Watched.bounds.min <= result <= Watched.bounds.max
        return Watched(result)

    setattr(Watched, name, method)


for _name in ("add", "sub", "mul", "neg", "abs", "mod", "floordiv", "and", "pow"):
    _watch(f"__{_name}__")


class Python:
    maximum = max

    @staticmethod
    def where(flag, a, b):
        return a if flag else b


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxsketch.PrecisionWarning")
@settings(max_examples=60)
@given(
    text=INTEGER,
    points=st.sampled_from(
        [(0, "i4"), (5000, "i4"), (46338, "i4"), (2**30, "i4"), (50000, "u4"), (9, "u1"), (170, "i2")]
    ),
    is_traced=st.booleans(),
)
@example(text="((a * b) % 7)", points=(50000, "u4"), is_traced=False)
def test_integer_kernels_are_plain_jax_wherever_that_does_not_wrap(text, points, is_traced):
    (offset, dtype), Watched.bounds = points, np.iinfo(points[1])
    x = np.array([offset, offset + 1, offset + 4, 3, max(-2, Watched.bounds.min)], dtype)
    text = text if x.itemsize == 4 else text.replace("25_000_000", "25")

    def dense(x):
        return js.operators.kernel(function_of(text), x).to_dense()

    found, plain = (jax.jit(dense) if is_traced else dense)(x), pairwise(function_of(text), x, x)
    for (i, j), value in np.ndenumerate(np.float32(plain)):
        Watched.has_wrapped = False
        function_of(text, Python)(Watched(x[i]), Watched(x[j]))
        assert Watched.has_wrapped or found[i, j] == value


def test_narrow_points_keep_the_digits_of_long_integers():
    x, factor = np.int16([300, 301]), np.int32(1_000_003)
    op = js.operators.kernel(lambda a, b: a * factor - (b * factor - 1), x)
    np.testing.assert_array_equal(op.to_dense(), [[1, 1 - factor], [1 + factor, 1]])


@pytest.mark.parametrize("is_traced", [False, True])
def test_the_parity_of_a_product(is_traced):
    def dense(x):
        return js.operators.kernel(lambda i, j: 1 - 2 * ((i * j) % 2), x).to_dense()

    x = np.arange(5000, 5100)
    np.testing.assert_array_equal((jax.jit(dense) if is_traced else dense)(x), 1 - 2 * (np.outer(x, x) % 2))


def test_an_entry_that_wraps_spoils_neither_the_others_nor_the_gradient():
    x = np.int32([0, 2**30, 2**30 + 3])

    def total(length):
        op = js.operators.kernel(lambda a, b: jnp.exp(-jnp.sqrt((a - b) ** 2 / length)), x)
        return jnp.sum(op @ jnp.ones(3))

    assert_close(jax.value_and_grad(total)(9.0), (3 + 2 / np.e, 1 / 9 / np.e))


REAL = expressions(
    ["a", "b", "w", "(a - b)", "a[::-1]", "w[:1]"],
    [
        *(
            "m.sum({})",
            "m.mean({})",
            "m.sin({})",
            "abs({})",
            "({} ** 2)",
            "m.sqrt(abs({}))",
            "(abs({}) ** 1.5)",
        ),
        *("(abs({}) ** 2.5)", "m.linalg.norm(m.ravel({}))", "jit(m.tanh)({})", "({} > 0.5).astype(float)"),
    ],
    ["({} + {})", "({} * {})", "m.maximum({}, {})", "m.where({} > 0, {}, 1.0)"],
)


@pytest.mark.thorough
@settings(max_examples=25)
@given(text=REAL, dimension=st.sampled_from([1, 3]))
def test_real_kernels_and_their_derivatives_are_plain_jax_wherever_that_is_finite(text, dimension):
    rng = np.random.default_rng(0)
    x, w = (jnp.float32(rng.normal(size=shape)) for shape in ((2, dimension), dimension))

    def ours(x, y, w):
        return js.operators.kernel(function_of(f"m.sum({text})", w=w), x, y).to_dense()

    def plain(x, y, w):
        return pairwise(function_of(f"m.sum({text})", w=w), x, y)

    def derivatives(f):
        def along(t):
            return f(x + t[0], x - t[1], w * (1 + t[2]))

        t = jnp.zeros(3)
        return along(t), jax.grad(lambda t: along(t).sum())(t), jax.hessian(lambda t: along(t).sum())(t)

    for found, true in zip(*(jax.jit(derivatives, static_argnums=0)(f) for f in (ours, plain)), strict=True):
        is_finite = np.isfinite(true)
        np.testing.assert_allclose(
            np.array(found)[is_finite], np.array(true)[is_finite], rtol=1e-3, atol=1e-4
        )


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.thorough(but=["jacrev-jacrev"])
def test_a_second_derivative_that_parts_two_points_is_not_hidden(inner, outer):
    def matern(a, b):
        r = 5**0.5 * jnp.sqrt((a - b) ** 2)
        return (1 + r + r * r / 3) * jnp.exp(-r)

    def entry(x, y):
        return js.operators.kernel(matern, x[None], y[None]).to_dense()[0, 0]

    mixed = jax.jit(outer(inner(entry, 0), 1))
    assert np.isnan(mixed(1.0, 1.0))
    assert_close(mixed(1.0, 1.5), outer(inner(matern, 0), 1)(1.0, 1.5))


@pytest.mark.parametrize("n", [3, 100])
def test_a_numpy_array_that_is_filled_again(key, n):
    W = np.zeros((n, n), np.float32)
    for factor in (1, 2, 3):
        W[:] = factor * np.eye(n)
        assert js.trace(key, jax.jit(lambda v: jnp.dot(W, v)), n, like=jnp.zeros(n)).value == factor * n


def test_a_function_keeps_the_generator_under_which_it_was_traced(key):
    for setting in (True, False):

        def f(v, setting=setting):
            with jax.threefry_partitionable(setting):
                return jax.random.normal(key, (5,)) * v

        assert_close(js.as_operator(f, jnp.zeros(5)) @ jnp.ones(5), f(jnp.ones(5)))


def test_one_random_function_under_both_generators(key):
    def f(v):
        return jax.random.normal(key, (5,)) * v

    found = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            found.append(js.trace(key, f, 5, like=jnp.zeros(5)).value)
            assert_close(found[-1], f(jnp.ones(5)).sum())
    assert abs(found[0] - found[1]) > 0.01
