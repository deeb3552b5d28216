import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import assert_close, compilations, random_matrix, working_bytes

X, Y = random_matrix(23, 6), random_matrix(23, 1, seed=1)[:, 0]
W = jnp.asarray(random_matrix(6, 1, seed=2)[:, 0])
V = jnp.cos(jnp.arange(6.0))


def loss(w, batch):
    return jnp.mean((jnp.tanh(batch[0] @ w) - batch[1]) ** 2)


def curvature(w, batches, **options):
    return js.operators.average(lambda batch: js.operators.hessian(loss, w, batch), batches, **options)


class Shuffled:
    """A loader with a new order on each pass, and a short last batch."""

    def __init__(self, x=X, y=Y, size=5):
        self.x, self.y, self.size, self.passes = x, y, size, 0

    def __iter__(self):
        self.passes += 1
        order = np.random.default_rng(self.passes).permutation(len(self.x))
        return ((self.x[at], self.y[at]) for at in np.split(order, range(self.size, len(order), self.size)))


FORMS = {
    "stacked": lambda: ((X[:, None], Y[:, None]), {}),
    "cut": lambda: ((X, Y), {"batch_size": 5}),
    "one short batch": lambda: ((X, Y), {"batch_size": 50}),
    "list": lambda: (list(Shuffled()), {}),
    "loader": lambda: (Shuffled(), {}),
    "function": lambda: (Shuffled().__iter__, {}),
    "loader of JAX arrays": lambda: (Shuffled(jnp.asarray(X), jnp.asarray(Y)), {}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough(but=["cut", "loader"])
def test_it_is_the_hessian_over_all_examples(form):
    batches, options = FORMS[form]()
    op = curvature(W, batches, **options)
    assert op.structure == "hermitian"
    assert_close(op.to_dense(), jax.jit(jax.hessian(loss))(W, (X, Y)))


@given(st.lists(st.integers(1, 3), min_size=1, max_size=5))
@settings(max_examples=6)
@pytest.mark.thorough
def test_any_division_gives_the_same_matrix_and_its_adjoint(sizes):
    rows = np.complex64(X + 1j * X[::-1])[: sum(sizes)]
    parts = np.split(rows, np.cumsum(sizes)[:-1])
    for batches in (parts, lambda: iter(parts)):
        op = js.operators.average(lambda x: x[:, :2].T @ x / len(x), batches)
        assert_close(op.to_dense(), expected := rows[:, :2].T @ rows / len(rows))
        assert_close(op.H.to_dense(), expected.conj().T)


@pytest.mark.parametrize("form", ["cut", "loader"])
@pytest.mark.thorough
def test_it_has_derivatives_and_batches(form):
    batches, options = FORMS[form]()

    def ours(w):
        return V @ (curvature(w, batches, **options) @ jnp.sin(w))

    def dense(w):
        return V @ jax.hessian(loss)(w, (X, Y)) @ jnp.sin(w)

    for transform in (jax.grad, jax.jacfwd, jax.hessian):
        assert_close(jax.jit(transform(ours))(W), jax.jit(transform(dense))(W), 1e-4)
    assert_close(jax.vmap(ours)(jnp.stack([W, V])), jax.vmap(dense)(jnp.stack([W, V])))


@pytest.mark.thorough
def test_solvers_make_one_pass_for_each_block(key):
    x, y = random_matrix(53, 200) * np.float32(0.8) ** np.arange(200, dtype=np.float32), np.zeros(53)
    w, loader = jnp.zeros(200), Shuffled(x, y, 10)
    op, dense = curvature(w, loader), 2 * np.float64(x.T @ x) / 53
    assert_close(js.trace(key, op, 60, "xtrace").value, np.trace(dense), 1e-3)
    assert loader.passes == 3
    assert_close(js.spectral.eigenpairs(key, op, 60, 3).values, np.linalg.eigvalsh(dense)[:-4:-1], 1e-4)
    solution = js.spectral.solve(key, op, w + 1, 0.1)
    assert_close(solution.x, np.linalg.solve(dense + 0.1 * np.eye(200), w + 1), 1e-3)
    with compilations() as seen:
        js.spectral.eigenpairs(key, curvature(w, loader), 60, 3)
    assert not seen


@pytest.mark.thorough
def test_neither_the_program_nor_its_memory_grows_with_the_batches(key):
    def trace(w, batches):
        return js.trace(key, curvature(w, batches), 3).value

    def measures(function, count):
        batches = tuple(jax.ShapeDtypeStruct((count, 512, *rest), np.float32) for rest in ((6,), ()))
        return str(jax.make_jaxpr(function)(W, batches)).count(" = "), working_bytes(function, W, batches)

    for function in (trace, jax.grad(trace)):
        few, many = measures(function, 200), measures(function, 20_000)
        assert many[0] == few[0]
        assert many[1] < 1.2 * few[1]


def test_weights_count_the_unmasked_examples():
    mask = np.float32(np.arange(20) % 5 < np.repeat([5, 0, 1, 3], 5))
    batches = {"x": X[:20].reshape(4, 5, 6), "mask": mask.reshape(4, 5)}
    op = js.operators.average(
        lambda b: (b["x"].T * b["mask"]) @ b["x"] / b["mask"].sum(), batches, weight=lambda b: b["mask"].sum()
    )
    assert_close(op.to_dense(), (X[:20].T * mask) @ X[:20] / mask.sum())


def test_a_loader_keeps_double_precision(x64):
    x = random_matrix(23, 6, np.float64)
    op = js.operators.average(lambda b: b[0].T @ b[0] * b[1][0] / len(b[0]), Shuffled(x, np.full(23, 2**40)))
    assert_close(op.to_dense(), x.T @ x / 23 * 2**40, 1e-14)


@pytest.mark.parametrize(("later", "message"), [(10, "but 2 on"), (40, "but more on"), (22, "shapes")])
def test_a_loader_that_changes_is_refused(later, message):
    loader = Shuffled(np.tile(X, (2, 1))[:23], Y)
    op = js.operators.average(lambda b: b[0].T @ b[0], loader)
    loader.x, loader.y = np.ones((later, 6), np.float32), np.ones(later, np.float32)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        np.asarray(op @ V)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        (iter([(X, Y)]), "only once"),
        ([], "empty"),
        ((X, Y[:5]), "first axes"),
        (3, "of type int"),
        ([(X[:n], Y[:n]) for n in range(1, 24)] + [(X[:1], Y[:n]) for n in range(2, 24)], "pad them"),
        ([(X[:2], Y[:1]), (X[:3], Y[:3])], "weight="),
    ],
)
def test_mistakes_are_named(batches, message):
    with pytest.raises(ValueError, match=message):
        curvature(W, batches)


def test_an_error_in_make_tells_how_the_batches_were_read():
    with pytest.raises(ValueError) as caught:
        curvature(W, [X, Y])
    assert "A list holds batches" in "".join(caught.value.__notes__)
