"""A call of every public compiled function and method, as a function of a key and one array."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from jaxsketch import local, losses, lowrank, sensing, sketches, spectral, strings
from jaxsketch import lowerbounds as lb
from tests.helpers import random_matrix, with_spectrum

F = js.fields.GF(7)
PSD = with_spectrum(1 / np.arange(1, 129) ** 0.5)
STEEP = with_spectrum(0.5 ** np.arange(128))
TALL = random_matrix(64, 4)
LOW = abs(random_matrix(12, 2)) @ abs(random_matrix(2, 8, seed=1)) + 0.05 * abs(random_matrix(12, 8, seed=2))
WIDE = random_matrix(24, 40)
ELEMENTS = np.random.default_rng(0).integers(7, size=(6, 6), dtype=np.int32)
RANK_TWO = ELEMENTS[:, :2] @ ELEMENTS[:2] % 7
BITS = (ELEMENTS + ELEMENTS.T) % 2
SOFT = np.random.default_rng(0).random((3, 6)).astype(np.float32)
NUMBER = np.float32(0.25)
READS = strings.encode(["0110", "101", "01"])


class Case(NamedTuple):
    """`value(call(key, A))` is the main result.

    It is multiplied by c^degree if A is by c; a degree of None means that there is no such law. `is_smooth`
    says that it has derivatives in A. With `shows_nan` false, entries that are not finite are gaps, count as
    0, or are not all looked at. `rtol` is for differences by rounding, such as between one call and a batch.
    """

    call: Callable[[Any, Any], Any]
    A: np.ndarray
    value: Callable[[Any], Any]
    degree: float | None
    is_smooth: bool
    shows_nan: bool
    rtol: float


CASES: dict[str, Case] = {}


def add(names, call, A, value=None, degree=1, is_smooth=True, shows_nan=True, rtol=1e-3):
    """`names` are those of all the functions that the call stands for."""
    value = operator.attrgetter(value) if isinstance(value, str) else value or (lambda result: result)
    is_real = A.dtype.kind == "f"
    CASES[names] = Case(call, A, value, degree if is_real else None, is_smooth and is_real, shows_nan, rtol)


def ones(A, axis=0):
    return jnp.ones(A.shape[axis], A.dtype)


def ramp(A):
    return jnp.cos(jnp.arange(len(A), dtype=A.dtype))


def product(fit):
    return fit.to_dense()


def at_most(count, A):
    return min(count, *A.shape)


def quartic(A):
    return lambda x: jnp.sum(jnp.matmul(A, x**2, precision="highest") * x)


def linear(A):
    return lambda x: jnp.matmul(A, jnp.sin(x), precision="highest")


def bump(a, b):
    return jnp.exp(-jnp.sum((a - b) ** 2))


def gram(rows):
    return js.as_operator(rows).H @ js.as_operator(rows)


def predictions(key, A):
    posterior = spectral.gp_posterior(key, bump, A, ramp(A), 0.1, rank=4, neighbours=8)
    new = jnp.full((2, A.shape[1]), 0.5, A.dtype)
    return sum(posterior.predict(new)) + posterior.sample(key, new)[0]


add(
    "as_operator Operator.to_dense",
    lambda key, A: (js.as_operator(A).H @ js.as_operator(A)).to_dense(),
    TALL,
    degree=2,
)
add("hessian", lambda key, A: js.operators.hessian(quartic(A), ones(A)) @ ramp(A), PSD)
add("jacobian", lambda key, A: js.operators.jacobian(linear(A), ones(A, 1)).H @ ramp(A), TALL)
add(
    "gauss_newton",
    lambda key, A: js.operators.gauss_newton(linear(A), ones(A, 1)) @ ones(A, 1),
    TALL,
    degree=2,
)
add(
    "empirical_fisher",
    lambda key, A: js.operators.empirical_fisher(linear(A), ones(A, 1)) @ ones(A, 1),
    TALL,
    degree=2,
)
add(
    "fisher",
    lambda key, A: js.operators.fisher(key, linear(A), 0 * ones(A, 1)) @ ones(A, 1),
    TALL,
    degree=2,
)
add(
    "average Operator.unflatten",
    lambda key, A: (op := js.operators.average(gram, A, batch_size=24)).unflatten(op @ ones(A, 1)),
    TALL,
    degree=2,
)
add(
    "operators.diagonal identity",
    lambda key, A: (js.operators.diagonal(A[:, :1]) @ js.operators.identity(A[:, :1])).to_dense(),
    TALL[:4],
)
add("kernel", lambda key, A: js.operators.kernel(bump, A) @ ramp(A), TALL, degree=None)

add(
    "trace Estimate.interval", lambda key, A: js.trace(key, A, 32).interval(), PSD, lambda ends: sum(ends) / 2
)
add("spectral.diagonal", lambda key, A: js.diagonal(key, A, 16), PSD, "value")
add(
    "layer_traces",
    lambda key, A: spectral.layer_traces(
        key, js.as_operator(A) @ js.operators.identity([ones(A)[1:], ones(A)[:1]]), 16
    ),
    PSD,
    lambda result: result.value[0],
)
add("logdet", lambda key, A: js.logdet(key, A, 40), PSD, "value", None)
add("trace_of", lambda key, A: js.trace_of(key, jnp.sqrt, A, 40), PSD, "value", 0.5)
add("svd", lambda key, A: js.svd(key, A, at_most(2, A)), PSD, "s")
add("nystrom", lambda key, A: spectral.nystrom(key, A, at_most(2, A)), STEEP, "values")
add(
    "approximation_error",
    lambda key, A: spectral.approximation_error(
        key, A, spectral.SVD(0 * ones(A)[:, None], 0 * ones(A)[:1], 0 * ones(A, 1)[None])
    ),
    PSD,
    "value",
)
add("apply_function", lambda key, A: spectral.apply_function(jnp.sqrt, A, ramp(A), 20), PSD, "value", 0.5)
add("solve", lambda key, A: spectral.solve(key, A, ramp(A)), PSD, "x", -1)
add(
    "preconditioner",
    lambda key, A: spectral.solve(key, A, ramp(A), preconditioner=spectral.preconditioner(key, A, rank=8)),
    PSD,
    "x",
    -1,
)
add("eigenpairs", lambda key, A: spectral.eigenpairs(key, A, 40), PSD, "values")
add(
    "Eigenpairs.vector",
    lambda key, A: spectral.Eigenpairs(ones(A, 1), jnp.asarray(A), *[ones(A, 1)] * 3).vector(0),
    TALL,
)
add("frobenius_norm", lambda key, A: spectral.frobenius_norm(key, A, 16), PSD, "value")
add("spectral_norm", lambda key, A: spectral.spectral_norm(key, A, 20), PSD, "value")
add("schatten_norm", lambda key, A: spectral.schatten_norm(key, A, 80, 1), PSD, "value")
add("largest_entry", lambda key, A: spectral.largest_entry(key, A, 40), PSD, "value")
add(
    "gp_log_likelihood",
    lambda key, A: spectral.gp_log_likelihood(key, A, ramp(A), 60, 0.1),
    PSD,
    "value",
    None,
)
add(
    "gp_posterior GPPosterior.predict GPPosterior.mean GPPosterior.covariance GPPosterior.sample",
    predictions,
    TALL,
    degree=None,
)
add(
    "spectral.density SpectralDensity.trace SpectralDensity.count SpectralDensity.pdf",
    lambda key, A: [(d := spectral.density(key, A, 40)).trace(jnp.abs), d.count(0), d.pdf(d.bounds[1])],
    PSD,
    lambda results: results[0].value,
    is_smooth=False,
)
for name in ("delta_shift", "delta_shift_plus_plus", "binary_tree"):
    tracker = getattr(spectral, name)(32)
    add(name, lambda key, A, t=tracker: t.update(1.1 * A, t.init(key, A))[0], PSD, "value")

for name in (
    "gaussian",
    "rademacher",
    "count_sketch",
    "sparse_sign",
    "fold_sketch",
    "srht",
    "uniform_sample",
    "cauchy",
    "p_stable",
):
    add(name, lambda key, A, name=name: getattr(sketches, name)(key, 16, len(A)) @ A, TALL)
add("Sketch.apply_rows", lambda key, A: sketches.gaussian(key, 16, 100).apply_rows(A, 3), TALL)
add("Sketch.to_dense", lambda key, c: c * sketches.count_sketch(key, 4, 9).to_dense(), NUMBER)
add(
    "SparseSign.with_values",
    lambda key, A: sketches.sparse_sign(key, 16, len(A), A.shape[1]).with_values(A) @ ramp(A),
    TALL,
)
add("row_sample", lambda key, A: sketches.row_sample(key, 16, 2 + ramp(A)) @ A, TALL)
for name in ("leverage_sample", "lewis_sample"):
    add(name, lambda key, A, name=name: getattr(sketches, name)(key, 16, A) @ A, TALL)
for name in ("leverage_scores", "lewis_weights"):
    add(name, getattr(sketches, name), TALL, degree=0, is_smooth=False)
add(
    "distortion",
    lambda key, A: sketches.distortion(sketches.gaussian(key, 16, len(A)), A),
    TALL,
    "epsilon",
    0,
    False,
)
add("mean_width", lambda key, A: sketches.mean_width(key, A, 64), TALL, "value")
add(
    "estimate_norm",
    lambda key, A: sketches.estimate_norm(S := sketches.cauchy(key, 15, len(A)), S @ A),
    TALL,
    "value",
)
add(
    "m_sketch estimate_loss",
    lambda key, A: sketches.estimate_loss(
        S := sketches.m_sketch(key, 32, len(A)), S @ A.sum(1), losses.lp(1)
    ),
    TALL,
    "value",
)
add(
    "l0 L0Sketch.zeros L0Sketch.update L0Sketch.remove L0Sketch.merge L0Sketch.estimate L0Sketch.distance",
    lambda key, A: [
        (S := sketches.l0(key, 7, F)).estimate(S.merge(a := S.update(S.zeros(), A.ravel()), a)),
        S.distance(a, S.remove(a, A.max(0, initial=0))),
    ],
    ELEMENTS,
    lambda results: results[0].value,
)

LOSSES = [
    losses.fair(),
    losses.huber(),
    losses.l1_l2(),
    losses.quantile(0.3),
    losses.tukey(),
    losses.custom(jnp.cosh),
]
add("losses.lp", lambda key, A: losses.lp(1.5)(A), TALL, degree=1.5)
add(
    "fair huber l1_l2 quantile tukey custom Loss.derivative",
    lambda key, A: jnp.stack([loss(A) + loss.derivative(A) for loss in LOSSES]),
    TALL,
    degree=None,
)
add("lstsq", lambda key, A: js.lstsq(key, A, ramp(A)), TALL, "x", -1)
add("fit", lambda key, A: js.regression.fit(key, A, ramp(A), losses.huber(0.5)), TALL, "x", -1)


def inferred(key, A):
    found = js.regression.fit(
        key, A, ramp(A), losses.quantile(0.7), ridge=ones(A, 1), clusters=np.arange(len(A)) // 4
    )
    return found.interval()[1] + found.covariance.sum(axis=0) + found.predict(A).mean()


add("Regression.interval Regression.predict", inferred, TALL, degree=None, is_smooth=False, rtol=0.02)


def measured(A):
    """The same measurements at any scale of A: those of a sparse vector."""
    return (WIDE[:, 1] - 2 * WIDE[:, 7])[: len(A)].astype(A.dtype)


add("basis_pursuit", lambda key, A: sensing.basis_pursuit(A, measured(A)), WIDE, "x", -1)
add("subspace_pursuit", lambda key, A: sensing.subspace_pursuit(A, measured(A), at_most(2, A)), WIDE, "x", -1)


def counted(key, A):
    empty = sensing.count_table(key, A.size, 1, dtype=A.dtype)
    table = empty.add(A.ravel()).merge(empty.update([0], A.mean()[None]))
    return table.query(np.arange(A.size)), table.top(1)


add(
    "count_table CountTable.add CountTable.merge CountTable.update CountTable.query CountTable.top",
    counted,
    TALL,
    operator.itemgetter(0),
)

for name in ("lp", "weighted", "nonnegative"):
    call = getattr(lowrank, name)
    add(
        f"lowrank.{name}",
        lambda key, A, call=call: call(key, A, at_most(2, A)),
        LOW,
        product,
        shows_nan=False,
        rtol=0.02,
    )

add(
    "nonnegative",
    lambda key, A: lowrank.nonnegative(key, A, at_most(2, A), loss="kl"),
    LOW,
    product,
    shows_nan=False,
    rtol=0.02,
)


def fit_grouped(key, A):
    rows, columns = (np.arange(size, dtype=np.int32) % 2 for size in A.shape)
    weights = lowrank.grouped(np.float32([[1, 2], [3, 1]]), rows, columns)
    return lowrank.weighted(key, A, at_most(2, A), weights, method="alternating")


add("grouped", fit_grouped, LOW, product, shows_nan=False, rtol=0.02)


def fit_listed(key, A):
    rows, columns = np.indices(A.shape).reshape(2, -1)
    fit = lowrank.weighted(key, lowrank.observed(rows, columns, A.ravel(), A.shape), 1)
    return fit.entries(rows, columns) + fit.fit_rows(A).to_dense().ravel()


add(
    "observed Factorization.entries Factorization.fit_rows Factorization.to_dense",
    fit_listed,
    LOW,
    shows_nan=False,
)


def principal(key, A):
    found = spectral.pca(key, A, at_most(2, A))
    return found.inverse_transform(found.transform(A))


add("pca PCA.transform PCA.inverse_transform", principal, STEEP[:, :120] + 0.01 * PSD[:, :120])


def completed(key, A):
    fit, (rows, columns) = lowrank.complete(key, A, 1), np.indices(A.shape)
    filled = fit.filled()
    filled = filled.to_numpy(np.float32) if hasattr(filled, "columns") else filled
    parts = fit.to_dense(), fit.entries(rows, columns), fit.stderr(rows, columns), filled
    return sum(parts) + fit.interval(rows, columns)[1] + fit.fit_rows(A).to_dense()


add(
    "complete Completion.to_dense Completion.entries Completion.stderr Completion.interval Completion.filled "
    "Completion.fit_rows",
    completed,
    LOW,
    shows_nan=False,
    rtol=0.02,
)
add(
    "discrete DiscreteFactorization.fit_rows DiscreteFactorization.to_dense",
    lambda key, A: lowrank.discrete(key, A, 1, F).fit_rows(A),
    RANK_TWO,
    product,
)

add(
    "Algebra.asarray Algebra.random Algebra.add Algebra.multiply Algebra.equal Algebra.sum Algebra.matmul "
    "Field.negative Field.subtract Field.reciprocal Field.divide Field.power",
    lambda key, A: [
        F.matmul(F.add(F.asarray(A), F.random(key, A.shape)), F.multiply(F.negative(A), F.power(A, 3))),
        F.equal(F.subtract(A, 1), F.divide(A, F.reciprocal(A % 6 + 1))),
        F.sum(A),
        js.fields.BOOLEAN.matmul(A % 2, A % 2),
        js.fields.GF(9).matmul(A, A),
    ],
    ELEMENTS,
    operator.itemgetter(0),
)
add(
    "Field.row_reduce Field.rank Field.inverse Field.solve Field.null_space",
    lambda key, A: [F.inverse(A), F.row_reduce(A), F.rank(A), F.solve(A, A), F.null_space(A)],
    ELEMENTS,
    operator.itemgetter(0),
)
add("Field.random_of_rank", lambda key, A: F.add(A, F.random_of_rank(key, A.shape, 1)), ELEMENTS)
add("Reals", lambda key, A: js.fields.REALS.inverse(A), PSD[:6, :6], degree=-1, is_smooth=False)

for name, kind in (("reconstruct", "Core"), ("committee", "Committee")):
    add(
        f"{name} {kind}.query",
        lambda key, A, name=name: getattr(local, name)(key, A, None, at_most(2, A), 0.1, F).query(
            A, *np.indices(A.shape)
        ),
        RANK_TWO,
    )
add("rank_test", lambda key, A: local.rank_test(key, A, None, 1, 0.1, F), RANK_TWO, "rows")
add(
    "reconstruct_subspace Subspace.project",
    lambda key, A: local.reconstruct_subspace(key, A, None, at_most(2, A), 0.1, F).project(A),
    RANK_TWO,
)
add(
    "sample_subspace SampledSubspace.project",
    lambda key, A: local.sample_subspace(key, A, None, at_most(2, A), 0.1).project(A),
    LOW,
    is_smooth=False,
)


def soft(A):
    return jnp.stack([1 - A, A], axis=-1)


def hard(A):
    return strings.Reads(A, np.full(len(A), A.shape[1], np.int32))


def mixed(members, count):
    return strings.Population(members, np.full(count, 1 / max(count, 1), np.float32))


add("count", lambda key, A: strings.count(soft(A), [1]), SOFT, degree=None)
add("deck", lambda key, A: strings.deck(soft(A), min(3, A.shape[1])), SOFT, degree=None)
add("summed_deck", lambda key, A: strings.summed_deck(soft(A), min(3, A.shape[1])), SOFT, degree=None)
add("restriction", lambda key, A: strings.restriction(mixed(soft(A), len(A)), [0], [1]), SOFT, degree=None)
add("total_variation", lambda key, A: strings.total_variation(mixed(hard(A), len(A)), mixed(READS, 3)), BITS)
add("estimate_deck", lambda key, A: strings.estimate_deck(hard(A), 1), BITS, "value")
add("Channel.sample", lambda key, A: strings.Channel(0.2).sample(key, hard(A)), BITS, "lengths")
add(
    "Channel.log_likelihood",
    lambda key, A: strings.Channel(0.2, 0.1, 0.1).log_likelihood(READS, mixed(soft(A), len(A))),
    SOFT,
    degree=None,
)


def matrix_of(instance):
    return instance.matrix.to_dense()


add(
    "sign_pair",
    lambda key, c: lb.sign_pair(key, 8, 8 * c),
    NUMBER,
    operator.itemgetter(1),
    None,
    False,
    False,
)
for name in ("gap_hamming", "approximate_orthogonality", "gap_equality"):
    add(name, lambda key, A, name=name: getattr(lb, name)(A.ravel(), A[::-1].ravel()), BITS, matrix_of)
add("spiked_wishart", lambda key, c: lb.spiked_wishart(key, 4, 3, c), NUMBER, "samples", None)
add(
    "wishart_instance TraceInstance.decide",
    lambda key, c: lb.wishart_instance(key, 4, c > 0).decide(c),
    NUMBER,
    None,
    None,
    False,
    False,
)
add(
    "wishart_reduction Simulation.decide",
    lambda key, A: [s := lb.wishart_reduction(key, TALL[:5, : A.shape[1]], A), s.decide(1)],
    TALL,
    lambda results: results[0].products,
)
add(
    "shifted_wigner ShiftedWigner.least_error",
    lambda key, c: lb.shifted_wigner(key, 4, c).least_error(1),
    NUMBER,
)
add("spiked_wigner", lambda key, c: lb.spiked_wigner(key, 4, True, c), NUMBER, matrix_of, None)
add("planted_clique", lambda key, size: lb.planted_clique(key, 9, size), np.int32(3), "adjacency")
add("planted_bicluster", lambda key, c: lb.planted_bicluster(key, 9, 3, c), NUMBER, "matrix", None)
add("degree_test", lambda key, A: lb.degree_test(A), BITS, "statistic")
add("maximum_test", lambda key, A: lb.maximum_test(A), TALL, "statistic")
add("sum_test", lambda key, A: lb.sum_test(A), TALL, "statistic")
add("rejection_kernel", lambda key, A: lb.rejection_kernel(key, A, 0.2), BITS)
add("gaussian_clones", lb.gaussian_clones, TALL, degree=None)
add(
    "clique_to_bicluster BiclusterReduction.members",
    lambda key, A: [r := lb.clique_to_bicluster(key, A, 1), r.members([0], [1])],
    BITS,
    lambda results: results[0].matrix,
)
add("p_to_q_norm", lambda key, A: lb.p_to_q_norm(key, A, 2, 4), TALL, "value")
add("p_to_q_minimum", lambda key, A: lb.p_to_q_minimum(key, A, 3, 1.5), TALL, "value")
add("lp_hyperplane", lambda key, A: lb.lp_hyperplane(key, A, 1.5), TALL, "loss", 1.5)
add("fit_from_normal", lambda key, A: lb.fit_from_normal(A, ones(A, 1), 1.5), TALL, product)
add(
    "normal_from_fit",
    lambda key, A: abs(lb.normal_from_fit(lb.fit_from_normal(A, A.sum(0), 2))),
    TALL,
    None,
    0,
    False,
)
add(
    "discrete_fit_from_normal",
    lambda key, A: lb.discrete_fit_from_normal(A, ones(A, 1), F),
    ELEMENTS,
    product,
)
add(
    "norm_to_minimum NormReduction.norm NormReduction.vector",
    lambda key, A: [(r := lb.norm_to_minimum(A, 1.5)).norm(abs(r.matrix).mean()), r.vector(ones(A))],
    LOW,
    operator.itemgetter(0),
)
add(
    "biclique_to_weighted BicliqueReduction.biclique",
    lambda key, A: lb.biclique_to_weighted(A).biclique((A.sum(1), A.sum(0))),
    BITS,
    "num_edges",
)
add(
    "small_set_projector SmallSetProjector.expansion SmallSetProjector.least_expansion",
    lambda key, A: [(r := lb.small_set_projector(A)).matrix, r.expansion([0]), r.least_expansion(0.1)],
    np.kron(np.eye(2, dtype=np.int32), np.ones((3, 3), np.int32)),
    operator.itemgetter(0),
)


def label_cover(key, A):
    reduced = lb.label_cover_to_minimum(
        A[:, :2], A[:, 2:].reshape(len(A), 2, A.shape[1] // 3), num_vertices=2
    )
    return reduced.matrix * reduced.vector([0, 1])[None] + reduced.satisfied(
        reduced.labels(reduced.matrix[0])
    )


add(
    "label_cover_to_minimum LabelCoverReduction.vector LabelCoverReduction.labels "
    "LabelCoverReduction.satisfied",
    label_cover,
    BITS,
)
add(
    "static_to_dynamic DynamicReduction.matrix",
    lambda key, A: lb.static_to_dynamic([A, -A], 0.5).matrix(5).to_dense(),
    PSD[:6, :6],
)
add("augmented_indexing", lambda key, s: lb.augmented_indexing(s, s, 7), ELEMENTS[0], matrix_of)
add("kernel_vector", lambda key, A: lb.kernel_vector(A), WIDE, "vector", 0, False)

# These run on the host, so none of the grid applies. Each has its own tests.
ON_THE_HOST = """
    available find use memory_budget shard_rows GF combinations product minimize
    read_clusters read_graph read_matrix read_pairs read_sequences FileFormatError.describe
    gordon_rows jl_rows projection_cost_rows subspace_rows stable_quantile guarantee
    rip_constant rip_lower_bound
    bicriteria discrete_exact discrete_guess_sketch guess_sketch nonnegative_rank weighted_optimum
    encode decode consensus recover fit_channel cluster Clustering.split merge_pairs
    query_rates tracking_rates wishart_chi_squared scan_test minimum_distance discrete_hyperplane
    moment_matched moment_matched_rate read_total_variation equal_decks
    LabelCoverReduction.completeness Regression.summary MixedCompletion.probabilities
    convergence plot.density low_rank population
"""
