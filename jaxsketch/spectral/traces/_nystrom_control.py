"""A control variate that sharpens XTrace on positive semidefinite matrices, at no further product.

XTrace knows Z = A Q for its basis Q, but uses only the core C = Qᴴ Z. The Nyström approximation Z C⁻¹ Zᴴ
also predicts a part of the remainder, which each probe tests. Made without probe i, that part has a known
trace, so the probe's test of it, less that trace, has mean zero and moves with the probe's error. It is
subtracted with the weight that a regression over the probes gives.

With C = Rᴴ R and w = R⁻ᴴ Zᴴ u, the approximation gives a vector u the form ‖w‖². Leaving the direction sᵢ
out of the basis takes the direction dᵢ ∝ R⁻ᴴ sᵢ out of w.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.spectral.traces._leave_out import LeftOut, Pairs, Remainder, unit_columns

# The weight is fitted to the samples that it corrects, so there must be many more of them than one.
_FEWEST_PROBES = 16
# Asymmetry of C beside its eigenvalues, from A or from rounding. It biases the control in proportion.
_ASYMMETRY = 0.02
# The best weight is 1 if the approximation predicts the remainder, and about 2 if it predicts only its shape.
_LARGEST_WEIGHT = 3


def nystrom_control(
    remainder: Remainder,
    basis: la.Block,
    products: la.Block,
    unit: Array,
    samples: Array,
    strength: Array | float,
) -> LeftOut:
    """What to subtract from XTrace's `samples`: 0 unless A looks positive semidefinite. No derivative.

    All but the basis's `products` are in this `unit`.
    """
    k = len(samples)
    nothing = LeftOut(jnp.zeros_like(samples), jnp.zeros((k, k), samples.dtype))
    if k < _FEWEST_PROBES:
        return nothing
    remainder, basis, products, samples = lax.stop_gradient((remainder, basis, products, samples))
    core, factor = remainder.core, la.cholesky(remainder.core)

    def weighted() -> LeftOut:
        inverse = la.invert_upper(factor)
        # Subtracting Cᴴ C from Zᴴ Z instead would cancel all that is small.
        outside = products / unit - la.matmul(basis, core)
        gram, skew = (
            la.inner(inverse, la.matmul(middle, inverse))
            for middle in (la.inner(outside, outside), core - la.adjoint(core))
        )
        control = _control(remainder, inverse, gram)
        # The regression of the samples on the control, about a point that is one of them.
        rows = jnp.stack(
            [jnp.ones(k, inverse.real.dtype), *((x - x[0]).real for x in (samples, control.singly))]
        )
        sums = la.matmul(rows, rows.T)
        moments, mean = sums - sums[0] * sums[:, :1] / k, samples[0].real + sums[0, 1] / k
        # A semidefinite A leaves at least what is predicted. If it does not, C is definite only by luck.
        excess = jnp.maximum(jnp.sum(la.diagonal(gram)).real - mean, 0)
        is_plausible = (k - 1) * excess**2 <= 4 * jnp.abs(moments[1, 1])
        is_hermitian = jnp.sum(la.squared(skew)) < _ASYMMETRY**2
        weight = strength * jnp.clip(moments[1, 2] / moments[2, 2], 0, _LARGEST_WEIGHT)
        result = LeftOut(weight * control.singly, weight * control.paired)
        return la.select(is_hermitian & is_plausible & jnp.isfinite(weight), result, nothing)

    return la.when((strength > 0) & jnp.isfinite(factor[-1, -1]), weighted, nothing)


def _control(remainder: Remainder, inverse: Array, gram: Array) -> LeftOut:
    """Each probe's test of the predicted remainder, less its trace. `gram` is R⁻ᴴ Zᴴ (I − Q Qᴴ) Z R⁻¹."""
    pairs = Pairs(remainder.directions)
    directions, lengths = unit_columns(la.inner(inverse, remainder.directions))
    whitened = Pairs(directions)

    # The probe is p + Q v, so w = R⁻ᴴ Zᴴ p + R v. Here dⱼᴴ R v = sⱼᴴ v / lengths[j], and sⱼᴴ v = sⱼᴴ Qᴴ ω.
    w = la.inner(inverse, remainder.backward)
    lost = la.inner(directions, w) + la.inner(remainder.directions, remainder.along) / lengths[:, None]
    forms = remainder._replace(forward=remainder.backward, outside=la.diagonal(la.inner(w, w))).forms()
    tests = remainder.rescale(
        LeftOut(forms.singly - la.squared(la.diagonal(lost)), forms.paired - whitened.projected_squared(lost))
    )

    # The trace has a part outside Q, and a part on the directions left out; each loses its share along d.
    cosines = la.inner(remainder.directions, remainder.directions)
    on_d = whitened.compress(gram) + cosines / lengths / lengths[:, None]
    on_s = pairs.compress(remainder.core)
    return LeftOut(
        tests.singly - (jnp.sum(la.diagonal(gram)) + la.diagonal(on_s) - la.diagonal(on_d)),
        tests.paired - (jnp.sum(la.diagonal(gram)) + pairs.trace(on_s) - whitened.trace(on_d)),
    )
