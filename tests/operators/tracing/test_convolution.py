import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close, assert_portable

LAYERS = {
    "channels first": ((2, 2, 5, 4), (3, 2, 2, 2), {"window_strides": (2, 1), "padding": "SAME"}),
    "grouped and dilated": (
        (2, 7, 4),
        (2, 2, 2),
        {
            "window_strides": (1,),
            "padding": "VALID",
            "rhs_dilation": (2,),
            "feature_group_count": 2,
            "dimension_numbers": ("NWC", "WIO", "NWC"),
        },
    ),
}


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.thorough
def test_products_and_their_derivatives_are_right_and_in_the_fast_order(layer):
    *shapes, options = LAYERS[layer]
    images, filters = (jnp.cos(jnp.arange(np.prod(s), dtype="f") ** 2).reshape(s) for s in shapes)

    @jax.jit
    def loss(filters, images):
        return jnp.sum(jnp.sin(jax.lax.conv_general_dilated(images, filters, **options)))

    def ours(*point):
        return jnp.sum(js.operators.hessian(loss, *point, block_size=2).to_dense() ** 2)

    def dense(*point):
        return jnp.sum(jax.hessian(loss)(*point) ** 2)

    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1))) for f in (ours, dense))
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-4), found(filters, images), expected(filters, images))
    text = found.trace(filters, images).lower(lowering_platforms=("cpu",)).as_text()
    orders = {re.sub(r"\d, ", "", order) for order in re.findall(r"dim_numbers = (\S.*?\]),", text)}
    assert orders == {"[b, f]x[i, o]->[b, f]"}
    assert not re.findall(r"dim_numbers = \[(?:b, f|\d)", text)
    assert_portable(found, filters, images)
