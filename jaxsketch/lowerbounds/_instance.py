"""A question that an estimate of a trace answers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators import Operator


def value_of(estimate: Any) -> Array:
    return as_float_array("estimate", estimate.value if isinstance(estimate, Estimate) else estimate).real


@pytree
class TraceInstance:
    """A matrix whose trace tells the answer to a hard question. It is a pytree.

    The rule says yes if the estimate lies above `low` and at most at `high`. One of them may be infinite.

    Attributes:
        matrix: An `Operator`, to hand to an estimator.
        trace: Its exact trace.
        answer: The true answer.
        low: The lower end of the estimates that mean yes.
        high: The upper end.
    """

    matrix: Operator
    trace: Array
    answer: Array
    low: Array
    high: Array

    def __repr__(self) -> str:
        return f"TraceInstance(trace={self.trace}, answer={self.answer}, low={self.low}, high={self.high})"

    @public
    def decide(self, estimate: Any) -> Array:
        """The answer that an `Estimate`, or a number, gives. For NaN it is no."""
        value = value_of(estimate)
        return (self.low < value) & (value <= self.high)

    @property
    def margin(self) -> Array:
        """Any estimate whose error is below this decides rightly.

        It is negative for the rare random instance that even its exact trace gets wrong.
        """
        inside = jnp.minimum(self.trace - self.low, self.high - self.trace)
        return jnp.where(self.answer, inside, -inside)


def instance(matrix: Operator, trace: Array, answer: Array, low: Any, high: Any) -> TraceInstance:
    trace, low, high = (jnp.asarray(x, matrix.dtype) for x in (trace, low, high))
    return TraceInstance(matrix, trace, answer, low, high)
