"""Control flow that stays cheap under vmap and differentiable in both modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._varying import alike, vary, varying
from jaxsketch.linalg._loops import cond, fori_loop, linear_solve, scan, while_loop
from jaxsketch.linalg._platforms import by_platform, for_platform

S = TypeVar("S")
T = TypeVar("T")

_FIRST_ONLY = "This result has first derivatives only; take differences of them for a second one."


@custom_vmap
def _any_and_own(flag: Array) -> tuple[Array, Array]:
    """Whether any member of a batch has the flag, and if so whether this one does: a constant, if alone."""
    return flag, jnp.bool_(True)


@_any_and_own.def_vmap
def _in_batch(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Any, tuple[bool, bool]]:
    return (_any_and_own(jnp.any(flag))[0], flag), (False, True)


def when(flag: Array, compute: Callable[[], T], otherwise: T, *, is_cheap: bool = False) -> T:
    """`compute()` if `flag` holds, else `otherwise`.

    Under vmap `lax.cond` always runs both branches. This skips the work if no member needs it. Between the
    programs of a plain call the flag is known, so that a fallback is compiled only when it is reached. Work
    that `is_cheap` takes a GPU less time than a branch does, and is always done there.
    """
    if not is_traced(flag):
        return compute() if jax.device_get(flag) else otherwise
    if is_cheap:
        once = jax.jit(lambda: compute())
        return by_platform(
            gpu=lambda: select(flag, once(), otherwise), default=lambda: when(flag, once, otherwise)
        )
    is_needed, is_own = _any_and_own(flag)
    return select(is_own, cond(is_needed, compute, lambda: otherwise), otherwise)


def select(flag: Array, if_true: T, if_false: T) -> T:
    """By one truth value."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def unswitched(flag: Array, compute: Callable[[Array], T]) -> T:
    """`compute(flag)`, whose loops branch on the flag. A GPU branches once, between two copies."""
    once = jax.jit(compute)

    def branched() -> T:
        is_needed, is_own = _any_and_own(flag)
        return cond(is_needed, lambda: once(is_own), lambda: once(jnp.bool_(False)))

    return by_platform(gpu=branched, default=lambda: once(flag))


def bounded_loop(count: Array, most: int, step: Callable[[Array, T], T], start: T) -> T:
    """`count` steps, or on a GPU `most`, which it need not test. The further ones must do no harm."""
    step, zero = jax.jit(step), jnp.int32(0)
    return by_platform(
        gpu=lambda: scan(lambda state, i: (step(i, state), None), start, jnp.arange(most, dtype=jnp.int32))[
            0
        ],
        default=lambda: fori_loop(zero, count, step, start),
    )


def _strides(goes_on: Callable[[T], Array], step: Callable[[T], T], stride: int, state: T) -> T:
    """So many steps without a test. Those past the end of the loop change nothing."""
    return fori_loop(0, stride, lambda _, s: select(goes_on(s), step(s), s), state)


class Inner(NamedTuple):
    """An inner loop. Its functions take the state of the outer loop and its own; a step gives its own."""

    goes_on: Callable[[Any, Any], Array]
    step: Callable[[Any, Any], Any]
    stride: int


def nested_loops(
    goes_on: Callable[[T], Array], inner: Inner, turn: Callable[[T, S], tuple[T, S]], start: tuple[T, S]
) -> tuple[T, S]:
    """While the first state `goes_on`, run the inner loop on the second to its end, and `turn` both.

    A GPU has one loop, of a stride of inner steps and a turn if that is due.
    """
    is_inside, step, turn = jax.jit(inner.goes_on), jax.jit(inner.step), jax.jit(turn)

    def nested(states: tuple[T, S]) -> tuple[T, S]:
        outer, own = states
        return turn(outer, while_loop(partial(is_inside, outer), partial(step, outer), own))

    def flat(states: tuple[T, S]) -> tuple[T, S]:
        outer, own = states
        own = _strides(partial(is_inside, outer), partial(step, outer), inner.stride, own)
        return when(~is_inside(outer, own), partial(turn, outer, own), (outer, own))

    return for_platform(
        lambda platform: flat if platform == "gpu" else nested,
        lambda body: while_loop(lambda states: goes_on(states[0]), body, start),
    )


def with_derivative_of(surrogate: T, value: T) -> T:
    """`value`, differentiated as if it were `surrogate`: the same quantity by a worse or dearer route."""
    return _second(*alike((surrogate, value)))


@jax.custom_jvp
def _second(surrogate: Any, value: Any) -> Any:
    return value


@_second.defjvp
def _surrogate_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return _second(*primals), tangents[0]


def with_derivatives(surrogate: Callable[[Any], Any], inputs: Any, outputs: Any) -> Any:
    """`outputs`, with the first derivatives of `surrogate(inputs)`, which is traced only for them."""

    @public
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        point = without_derivative(primals[0], _FIRST_ONLY)
        changes = jax.jvp(surrogate, (point,), (tangents[0],))[1]
        return primals[1], vary(changes, varying(primals[1]))

    attach = jax.custom_jvp(lambda inputs, outputs: outputs)
    attach.defjvp(rule)
    return attach(inputs, alike(lax.stop_gradient(outputs)))


def freeze(compute: Callable[[Any, bool], T], inputs: Any) -> T:
    """`compute(inputs, is_differentiated)` as a constant, from which the caller builds a first derivative.

    The flag says whether a derivative in `inputs` is being taken, so that what only a derivative needs can
    be left as zeros otherwise. A second derivative would lack the change of the constant, and is refused.
    """

    @jax.custom_jvp
    def constant(inputs: Any) -> T:
        return alike(compute(inputs, False))

    @constant.defjvp
    @public
    def constant_jvp(primals: tuple[Any], tangents: Any) -> tuple[T, T]:
        outputs = alike(compute(without_derivative(primals[0], _FIRST_ONLY), True))
        return outputs, jax.custom_derivatives.zero_from_primal(outputs)

    return lax.stop_gradient(constant(inputs))


def without_derivative(inputs: T, message: str) -> T:
    """`inputs`, through which differentiation is an error instead of a silent zero."""

    def refuse(primals: Any, tangents: Any) -> NoReturn:
        raise NotImplementedError(message)

    identity = jax.custom_jvp(lambda inputs: inputs)
    identity.defjvp(refuse)
    return identity(inputs)


def with_transpose(forward: Callable[[Any], T], transpose: Callable[[T], Any], x: Any) -> T:
    """`forward(x)`, for a linear map that JAX cannot transpose, such as one that iterates."""
    shapes = x, jax.eval_shape(forward, x)

    def zeros(side: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes[side])

    # A linear solve is the one such hook that also has a rule for vmap. It wants a square map.
    return linear_solve(
        lambda both: both,
        (x, zeros(1)),
        lambda both: ((zeros(0), forward(both[0])), ()),
        lambda both: ((transpose(both[1]), zeros(1)), ()),
    )[0][1]
