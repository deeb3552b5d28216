import galois
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsketch as js
from jaxsketch.fields import BOOLEAN, GF, REALS
from jaxsketch.fields._conway import factorize
from tests.fields.references import reference
from tests.helpers import assert_close, compilations

ORDERS = [2, 4, 7, 9, 251, 256, 3**10, 251**2, 65521, 2**16, 65537, 2**31 - 1]


def elements(q, *shape, seed=0):
    """A third of them are 0, 1 or the largest, where carries and overflows happen."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 1 / 3, rng.choice([0, 1, q - 1], shape), rng.integers(q, size=shape))


def test_the_cases_that_broke_peers():
    assert GF(4).multiply(2, 2) == 3
    assert GF(65537).multiply(65536, 65536) == 1
    with pytest.raises(ValueError, match=r"order=6 is 2 \* 3"):
        GF(6)


@pytest.mark.parametrize("order", [0, 1, -7, 2.0, "7", True, 2**31, 2**17, 257**2, 2**31 - 2, 10**400])
def test_other_orders_are_refused(order):
    with pytest.raises(ValueError, match="order="):
        GF(order)


def test_every_prime_power_has_its_conway_polynomial():
    powers = [(p, m) for p in galois.primes(256) for m in range(2, 17) if p**m <= 2**16]
    assert len(powers) == 93
    database = galois._databases.ConwayPolyDatabase()
    for p, m in powers:
        terms = dict(zip(*database.fetch(p, m), strict=True))
        assert factorize(p**m) == {p: m}
        assert GF(p**m).modulus == tuple(terms.get(i, 0) for i in range(m, -1, -1))


@pytest.mark.parametrize("q", ORDERS)
@pytest.mark.thorough(but=["9"])
def test_arithmetic_agrees_with_galois(q):
    F, G = GF(q), reference(q)
    a, b = elements(q, 2, 60)
    c, e = np.maximum(b, 1), np.random.default_rng(0).integers(-(2**31), 2**31, 60)
    A, B = a.reshape(6, 10), b.reshape(10, 6)

    @jax.jit
    def ours(a, b, c, e, A, B):
        pairs = F.add(a, b), F.subtract(a, b), jax.vmap(F.multiply)(a, b), F.divide(a, c), F.negative(a)
        return *pairs, F.power(c, e), F.sum(A, 0), F.matmul(A, B)

    a_, b_, c_ = G(a), G(b), G(c)
    products = (G(A)[:, :, None] * G(B)).sum(1)
    theirs = a_ + b_, a_ - b_, a_ * b_, a_ / c_, -a_, c_ ** (e % (q - 1)), G(A).sum(0), products
    for found, expected in zip(ours(a, b, c, e, A, B), theirs, strict=True):
        assert found.dtype == np.int32
        assert found.tolist() == expected.tolist()


@given(
    st.lists(st.integers(0, 2**31 - 1), min_size=2, max_size=2), st.sampled_from([46349, 65537, 2**31 - 19])
)
def test_products_do_not_overflow(numbers, p):
    a, b = (p - 1 - number % p for number in numbers)
    assert GF(p).multiply(a, b) == a * b % p


@pytest.mark.parametrize("p", [251, 2**31 - 1])
def test_long_sums_are_exact(p):
    A, B = elements(p, 3, 5000), elements(p, 5000, 2, seed=1)
    A[0], B[:, 0] = p - 1, p - 1
    assert GF(p).matmul(A, B).tolist() == (A.astype(object) @ B.astype(object) % p).tolist()


@pytest.mark.thorough
def test_a_sum_of_more_digits_than_32_bits_hold():
    assert GF(251).sum(np.full(10**7, 250, np.uint8)) == 250 * 10**7 % 251


@pytest.mark.parametrize(
    ("left", "right"), [((4,), (4,)), ((2, 1, 3, 4), (5, 4, 2)), ((2, 3, 4), (4,)), ((3, 0), (0, 2))]
)
def test_matmul_has_the_shapes_of_numpy(left, right):
    A, B = elements(7, *left), elements(7, *right, seed=1)
    np.testing.assert_array_equal(GF(7).matmul(A, B), A @ B % 7, strict=False)
    assert GF(7).matmul(A, B).shape == (A @ B).shape


def test_the_boolean_semiring():
    A, B = np.random.default_rng(0).random((2, 9, 9)) < 0.3
    np.testing.assert_array_equal(BOOLEAN.matmul(A, B), A @ B)
    np.testing.assert_array_equal(BOOLEAN.add(A, B), A | B)
    np.testing.assert_array_equal(BOOLEAN.multiply(A, B), A & B)
    np.testing.assert_array_equal(BOOLEAN.sum(A, 1), A.any(1))


def test_the_reals_compare_relatively_and_keep_their_precision(x64):
    tiny = np.float32(1e-12)
    assert REALS.equal(tiny, tiny * np.float32([1.00001, 1.001, 0])).tolist() == [True, False, False]
    assert not REALS.equal(1.0, 1.00001)
    assert js.fields.Reals(0.01).equal(1.0, 1.001)
    assert REALS.reciprocal(np.float32([4, 0])).dtype == np.float32
    np.testing.assert_array_equal(REALS.reciprocal([4, 0]), [0.25, np.nan])
    assert_close(REALS.power([2, 3], -2), [1 / 4, 1 / 9])
    assert GF(7).matmul([[1, 2]], [3, 4]).dtype == np.int32


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            [[0, 1], [7, 3]],
            r"values\[1, 0\] is 7, but the elements of GF\(7\) are the whole numbers from 0 to 6",
        ),
        ([1, 2.5], r"values\[1\] is 2.5"),
        ([np.nan], "is nan"),
        ([-1], "singular"),
        (np.array([2**32 + 1]), "is 4294967297"),
        ([1, 10**30], r"values\[1\] is 1e\+30"),
        (["1"], "not numeric: it holds text"),
        ([1j], "dtype"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (sp.eye_array(10**6), "made dense"),
    ],
)
def test_what_is_no_element_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        GF(7).asarray(values)


def test_any_array_of_elements_will_do():
    A = [[1, 0], [2, 250]]
    for given_as in (np.uint8(A), np.float16(A), sp.csr_array(A), jnp.array(A), reference(251)(A)):
        assert GF(251).asarray(given_as).tolist() == A
    assert GF(2**31 - 1).asarray(np.float64(2**31 - 2)) == 2**31 - 2


def test_what_does_not_exist_is_marked_and_spreads():
    F = GF(7)

    @jax.jit
    def marked(F, a):
        quotients = F.divide(3, a)
        return (
            quotients,
            F.add(quotients, 1),
            F.sum(quotients),
            F.matmul(a[:, None], [[1]])[:, 0],
            F.power(a, -1),
        )

    found = jax.tree.map(lambda x: x.tolist(), marked(F, np.array([1, 0, 9, 2.5])))
    assert found == ([3, -1, -1, -1], [4, -1, -1, -1], -1, [1, 0, -1, -1], [1, -1, -1, -1])
    assert F.power([0, 0, 3], [0, 6, 6]).tolist() == [1, 0, 1]
    assert F.power(3, 10**30 + 1) == pow(3, 10**30 + 1, 7)


def test_a_field_is_a_static_argument_and_compiles_once():
    assert (GF(np.int64(7)) is GF(7), {GF(2), GF(2), BOOLEAN, GF(4)} == {GF(4), BOOLEAN, GF(2)}) == (
        True,
        True,
    )
    assert (GF(2).add(1, 1), BOOLEAN.add(1, 1)) == (0, 1)
    with compilations() as seen:
        GF(2).add(0, 1)
    assert not seen


def test_random_elements_are_uniform_for_a_large_order(key):
    q = 1_610_612_741
    counts = np.bincount(np.asarray(GF(q).random(key, 6000)) // (q // 6 + 1))
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > 1e-4
