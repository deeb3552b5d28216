"""Users' functions on meshes, within `jax.shard_map` and under strict promotion. The grid has the rest."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import P, lax
from scipy.sparse.linalg import aslinearoperator

import jaxsketch as js
from jaxsketch._internal._public import public
from tests.helpers import assert_close, keys, random_matrix, with_spectrum

MESH = jax.make_mesh((2,), ("x",), devices=jax.devices("cpu")[:2])
DATA, W = random_matrix(16, 6), random_matrix(1, 6, seed=1)[0]
PSD = with_spectrum(np.linspace(1, 2, 32))


def placed(array, *axes):
    return jax.device_put(array, jax.NamedSharding(MESH, P(*axes)))


def mapped(function, in_specs, out_specs, **options):
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=in_specs, out_specs=out_specs, **options))


def loss(w, data):
    return jnp.sum(jnp.log(jnp.cosh(data @ w)))


@pytest.fixture(params=[False, True], ids=["no context", "set_mesh"])
def context(request):
    return (lambda: jax.set_mesh(MESH)) if request.param else contextlib.nullcontext


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_results_lie_on_the_callers_mesh_with_its_rows_in_shards(key, context):
    A = placed(DATA, "x")
    with context():
        u, s, vh = js.svd(key, A, 6)
        (leaf,) = jax.tree.leaves(js.as_operator(A))
        rest = A - (u * s) @ vh
    assert leaf is A
    assert [jax.typeof(part).sharding.spec for part in (u, s, vh)] == [P("x", None), P(None), P(None, None)]
    assert abs(rest).max() < 1e-5


def test_a_function_sees_its_arguments_sharded_as_they_were_given(context):
    def sharded_loss(w, data):
        assert [jax.typeof(part).sharding.spec for part in (w, data)] == [P("x"), P(None, "x")]
        return jnp.sum(jnp.log(jnp.cosh(jnp.matmul(data, w, out_sharding=P(None)))))

    with context():
        found = js.operators.hessian(sharded_loss, placed(W, "x"), placed(DATA, None, "x")) @ placed(W, "x")
    assert_close(found, jax.hessian(loss)(W, DATA) @ W)


@pytest.mark.thorough
def test_every_kind_of_function_may_close_over_arrays_of_the_mesh(key):
    def results(c):
        return [
            js.trace_of(key, lambda x: c * x, PSD, 32).value,
            js.losses.custom(lambda r: c * r**2)(W),
            js.sketches.mean_width(key, lambda g: c * jnp.linalg.norm(g), 4, n=3).value,
            js.search.minimize(lambda i: abs(i[0] - c), js.search.product(5)).candidates,
            js.operators.gauss_newton(lambda w: c * w, W, loss=lambda r: c * jnp.sum(r**2)) @ W,
        ]

    with jax.set_mesh(MESH):
        found = results(jnp.array(3.0))
    jax.tree.map(assert_close, found, results(jnp.array(3.0)))


@pytest.mark.thorough
def test_a_batch_may_be_sharded(context):
    inputs = keys(2), np.stack([PSD, 2 * PSD])

    @jax.vmap
    def traces(key, A):
        return (
            js.trace(key, A, 8, method="hutchinson").value + (js.sketches.count_sketch(key, 4, 32) @ A).sum()
        )

    with context():
        found = jax.jit(traces)(*placed(inputs, "x"))
    assert jax.typeof(found).sharding.spec == P("x")
    assert_close(found, traces(*inputs))


@pytest.mark.thorough
def test_a_mesh_may_be_manual_along_one_axis_and_explicit_along_another(key):
    mesh = jax.make_mesh((2, 2), ("x", "y"), devices=jax.devices("cpu")[:4])
    stack = np.stack([DATA, -2 * DATA])

    @jax.shard_map(in_specs=P("x"), out_specs=P("x"), axis_names={"x"})
    def sketched(stack):
        return (js.sketches.gaussian(key, 4, 16) @ stack[0])[None]

    with jax.set_mesh(mesh):
        found = jax.jit(sketched)(jax.device_put(stack, P("x", "y")))
    assert_close(found, np.asarray(js.sketches.gaussian(key, 4, 16).to_dense()) @ stack)


@pytest.mark.thorough
@pytest.mark.parametrize("check_vma", [True, False])
def test_an_operator_that_sums_over_devices_has_one_result_for_all(key, check_vma):
    def solved(data, shift, total):
        op = js.as_operator(lambda v: total(data.T @ (data @ v)), W, "psd")
        return js.spectral.solve(key, op, W, shift=shift).x.sum()

    def exact(data, shift):
        return jnp.linalg.solve(data.T @ data + shift * jnp.eye(6), W).sum()

    together = mapped(
        lambda *inputs: solved(*inputs, lambda part: lax.psum(part, "x")),
        (P("x"), P()),
        P(),
        check_vma=check_vma,
    )
    with jax.set_mesh(MESH):
        found = jax.value_and_grad(together, (0, 1))(placed(DATA, "x"), 0.5)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-3), found, jax.value_and_grad(exact, (0, 1))(DATA, 0.5))


def test_the_hessian_of_a_loss_over_sharded_data(key):
    def trace(w, data):
        return js.trace(key, js.operators.hessian(lambda w: lax.psum(loss(w, data), "x"), w), 6).value

    found = mapped(trace, (P(), P("x")), P())(W, placed(DATA, "x"))
    assert_close(found, np.trace(jax.hessian(loss)(W, DATA)))


def test_such_an_operator_refuses_probes_that_differ_between_devices():
    def trace(keys, data):
        return js.trace(keys[0], lambda v: lax.psum(data.T @ (data @ v), "x"), 4, like=W).value[None]

    with pytest.raises(ValueError, match="use the same key"):
        mapped(trace, P("x"), P("x"))(*placed((keys(2), DATA), "x"))


OPERATORS = {
    "function": lambda c: js.as_operator(jax.jit(lambda v: c * (PSD @ v)), PSD[0]),
    "kernel": lambda c: js.operators.kernel(lambda a, b: jnp.exp(-c * jnp.sum((a - b) ** 2)), PSD[:, :2]),
    "sparse": lambda c: c * js.as_operator(sp.csr_array(PSD)),
    "host": lambda c: c * js.as_operator(aslinearoperator(PSD)),
    "sketch": lambda c: c * js.sketches.sparse_sign(jax.random.key(0), 32, 32),
}


@pytest.mark.thorough
@pytest.mark.parametrize("where", ["outside", "inside"])
@pytest.mark.parametrize("kind", OPERATORS)
def test_devices_may_share_out_the_probes(kind, where):
    def estimate(key, op):
        return js.trace(key, op.H @ op, 4, method="hutchinson").value

    def pooled(c):
        made = OPERATORS[kind](c) if where == "outside" else None

        def own(keys, c, made):
            return lax.pmean(estimate(keys[0], OPERATORS[kind](c) if made is None else made), "x")

        return jax.shard_map(own, mesh=MESH, in_specs=(P("x"), P(), P()), out_specs=P())(sharded, c, made)

    def plain(c):
        return sum(estimate(key, OPERATORS[kind](c)) for key in keys(2)) / 2

    sharded = placed(keys(2), "x")
    with jax.set_mesh(MESH):
        found = jax.jit(jax.value_and_grad(pooled))(2.0)
    assert_close(np.array(found), np.array(jax.jit(jax.value_and_grad(plain))(2.0)), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("is_summed", [False, True])
def test_a_hessian_at_a_shared_point_adds_up_the_devices_only_if_the_loss_does(is_summed):
    def product(w, data):
        def objective(w):
            return lax.psum(loss(w, data), "x") if is_summed else loss(w, data)

        return (js.operators.hessian(objective, w) @ w)[None]

    found = mapped(product, (P(), P("x")), P("x"))(placed(W), placed(DATA, "x"))
    parts = [DATA, DATA] if is_summed else np.split(DATA, 2)
    assert_close(found, np.stack([jax.hessian(loss)(W, part) @ W for part in parts]))


@pytest.mark.thorough
def test_each_device_may_have_its_own_function_of_shared_parameters(key):
    def size(w, data):
        J = js.operators.jacobian(lambda w: jnp.tanh(data @ w), w)
        return js.trace(key, J.H @ J, 6).value

    def exact(w):
        return jnp.sum(jax.jacobian(lambda w: jnp.tanh(DATA @ w))(w) ** 2)

    total = mapped(lambda w, data: lax.psum(size(w, data), "x"), (P(), P("x")), P())
    with jax.set_mesh(MESH):
        found = jax.value_and_grad(total)(W, placed(DATA, "x"))
    jax.tree.map(assert_close, found, jax.value_and_grad(exact)(W))


@pytest.mark.thorough
def test_input_that_all_devices_share_gives_a_result_that_they_share(key):
    shared = mapped(lambda A: js.logdet(key, A, 20).value, P(), P())
    assert shared.eval_shape(PSD).shape == ()


def test_a_users_function_keeps_the_users_strictness():
    with strictly():
        with pytest.raises(ValueError, match="rank_promotion"):
            js.as_operator(lambda v: (DATA * v).sum(0), jnp.zeros(6))
        with pytest.raises(ValueError, match="promotion"):
            js.operators.kernel(lambda a, b: a * jnp.int32(2), W)
        assert (js.as_operator(DATA) * 1j + js.as_operator(DATA)).dtype == np.complex64


def test_an_argument_that_jax_cannot_flatten_reaches_the_function():
    op = js.operators.hessian(lambda w, options: options["scale"] * w @ w, W, {"scale": 3.0, None: 0})
    assert_close(op @ W, 6 * W)


@contextlib.contextmanager
def strictly_in_all_threads():
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    try:
        yield
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")
        jax.config.update("jax_numpy_dtype_promotion", "standard")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "setting", [strictly_in_all_threads, lambda: jax.set_mesh(MESH)], ids=["strict", "mesh"]
)
def test_host_drivers_work_under_these_settings(key, setting):
    reads = ["ACGTTGCA", "ACGTTGCA", "ACGTGCA", "ACGTTGCA"]
    with setting():
        found = js.strings.consensus([js.strings.encode(reads, "ACGT")], 8)
        exact = js.lowrank.discrete_exact(np.eye(3, dtype=int), 2)
        constant = js.sensing.rip_constant(np.diag([1.0, 1.0, 0.5]), 1)
    assert (js.strings.decode(found.strings), exact.loss) == (reads[:1], 1)
    assert_close(constant.constant, 0.75)


@pytest.mark.thorough
@pytest.mark.parametrize("stream", [iter, lambda items: dict(enumerate(items)).values()])
def test_streams_pass_the_boundary_unread_and_without_a_warning(stream, context):
    with context():
        items, total = public(lambda tree: (tree[0], tree[1].sum()))([stream([1, 2]), placed(W, "x")])
    assert list(items) == [1, 2]
    assert_close(total, W.sum())
