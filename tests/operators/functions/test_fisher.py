import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from tests.helpers import assert_close, random_matrix

X, LABELS = random_matrix(6, 2), np.array([0, 2, 1, 1, 0, 2])
PARAMS = {"b": jnp.zeros(3), "w": jnp.asarray(random_matrix(2, 3, seed=1))}
FLAT, UNFLATTEN = ravel_pytree(PARAMS)
SAMPLES = 4000


def logits(params, x):
    return x @ params["w"] + params["b"]


def losses(params):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, X), LABELS)


def test_the_empirical_fisher_is_the_mean_outer_product_of_the_gradients():
    F, gradients = (
        js.operators.empirical_fisher(losses, PARAMS),
        jax.jacrev(lambda w: losses(UNFLATTEN(w)))(FLAT),
    )
    assert F.structure == "psd"
    assert_close(F.to_dense(), gradients.T @ gradients / 6)


def test_the_sampled_fisher_of_a_linear_classifier_tends_to_its_hessian(key):
    F = js.operators.fisher(key, logits, PARAMS, X, num_samples=SAMPLES)
    assert_close(F.to_dense(), jax.hessian(lambda w: losses(UNFLATTEN(w)).mean())(FLAT), 4 / SAMPLES**0.5)


@pytest.mark.thorough
def test_another_likelihood_over_batches_and_a_part_of_the_parameters(key):
    def of_batch(batch):
        return js.operators.fisher(
            jax.random.fold_in(key, batch[0]),
            logits,
            PARAMS,
            batch[1],
            loss=lambda mean, y: jnp.sum((mean - y) ** 2, -1) / 2,
            sample=lambda key, mean: mean + jax.random.normal(key, mean.shape),
            num_samples=SAMPLES,
            wrt="w",
        )

    F = js.operators.average(of_batch, (np.arange(2), X.reshape(2, 3, 2)))
    assert_close(F.to_dense(), np.kron(X.T @ X / 6, np.eye(3)), 4 * (2 / SAMPLES) ** 0.5)


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="a loss for each example"):
        js.operators.empirical_fisher(lambda p: losses(p).mean(), PARAMS)
    with pytest.raises(ValueError, match="pass both"):
        js.operators.fisher(key, logits, PARAMS, X, loss=optax.l2_loss)
    with pytest.raises(ValueError, match="two or more classes"):
        js.operators.fisher(key, lambda p: logits(p, X)[:, :1], PARAMS)
    with pytest.raises(ValueError, match="one for each example"):
        js.operators.fisher(key, logits, PARAMS, X, loss=lambda z, y: z.sum(), sample=jax.random.categorical)
