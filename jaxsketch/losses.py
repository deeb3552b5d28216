"""Losses for residuals. Each is 0 at 0, and a pytree whose constants can be traced and differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_positive, check_real, is_traced
from jaxsketch._internal._public import as_caller, public

__all__ = ["Loss", "custom", "fair", "huber", "l1_l2", "lp", "quantile", "tukey"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Loss:
    """A function ρ of real residuals: `loss(r)` is ρ at each entry. Make one with this module's functions.

    Attributes:
        is_convex: Whether ρ is convex, so that a local minimum of a regression is global.
        is_symmetric: Whether ρ(−r) = ρ(r).
    """

    _constants: tuple[Any, ...]
    _function: Callable[..., Array] = dataclasses.field(metadata={"static": True})
    is_convex: bool = dataclasses.field(default=True, metadata={"static": True})
    is_symmetric: bool = dataclasses.field(default=True, metadata={"static": True})

    @public
    def __call__(self, residuals: Any) -> Array:
        r = as_float_array("residuals", residuals)
        if jnp.iscomplexobj(r):
            raise ValueError("The residuals are complex; pass their absolute values.")
        arguments = r, *(jnp.asarray(c, r.dtype) for c in self._constants)
        return as_caller(self._function, *arguments)(*arguments)

    @public
    def derivative(self, residuals: Any) -> Array:
        """ρ′ at each entry; for the built-in losses, 0 at 0."""
        r = as_float_array("residuals", residuals)
        return jax.jvp(self, (r,), (jnp.ones_like(r),))[1]


@dataclasses.dataclass(frozen=True)
class _Power:
    """|r|^p. The exponent chooses algorithms, so it belongs to the compiled program."""

    p: float

    def __call__(self, r: Array) -> Array:
        if self.p == 2:
            return r * r
        return jnp.where(r == 0, 0, jnp.abs(jnp.where(r == 0, 1, r)) ** self.p)


@public
def lp(p: float) -> Loss:
    """|r|^p, for a Python number p > 0. It is convex from p = 1 on."""
    if is_traced(p):
        raise ValueError("p is traced, but it chooses the algorithm; mark it as static in jax.jit.")
    p = check_positive("p", p)
    return Loss((), _Power(p), is_convex=p >= 1)


def _huber(r: Array, c: Array) -> Array:
    return jnp.where(jnp.abs(r) <= c, r * r / 2, c * (jnp.abs(r) - c / 2))


@public
def huber(c: float | Array = 1.345) -> Loss:
    """r²/2 up to |r| = c, and c |r| − c²/2 beyond, as in SciPy and optax. Some authors divide this by c.

    For normal noise of scale 1, the default is 95% as efficient as least squares; so are those of `fair` and
    `tukey`.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.losses.huber(2)([1, -10]))
        [ 0.5 18. ]
    """
    return Loss((check_positive("c", c),), _huber)


def _l1_l2(r: Array) -> Array:
    return r * (r / (1 + jnp.hypot(1, r * 0.5**0.5)))


@public
def l1_l2() -> Loss:
    """2 (√(1 + r²/2) − 1): quadratic near 0, linear far out, and smooth."""
    return Loss((), _l1_l2)


def _fair(r: Array, c: Array) -> Array:
    t = jnp.abs(r) / c
    # Near 0 the difference cancels. With u = t/(2 + t), log(1 + t) = 2 (u + u³/3 + u⁵/5 + …).
    u = t / (2 + t)
    series = sum(u ** (2 * k + 1) / (2 * k + 1) for k in range(1, 4))
    return c * c * jnp.where(t < 0.05, t * u - 2 * series, t - jnp.log1p(t))


@public
def fair(c: float | Array = 1.3998) -> Loss:
    """c² (|r|/c − log(1 + |r|/c))."""
    return Loss((check_positive("c", c),), _fair)


def _tukey(r: Array, c: Array) -> Array:
    t = jnp.where(jnp.abs(r) >= c, 1, r / c) ** 2
    return c * c / 6 * t * (3 + t * (t - 3))


@public
def tukey(c: float | Array = 4.685) -> Loss:
    """The biweight, c²/6 · (1 − (1 − r²/c²)³) up to |r| = c and constant beyond. It is not convex."""
    return Loss((check_positive("c", c),), _tukey, is_convex=False)


def _pinball(r: Array, q: Array) -> Array:
    return r * jnp.where(r == 0, 0, jnp.where(r > 0, q, q - 1))


@public
def quantile(q: float | Array) -> Loss:
    """q·r above 0 and (q − 1)·r below. As r is observed less fitted, a share q lies below the fit."""
    q = check_real("q", q)
    if not is_traced(q) and not 0 < q < 1:
        raise ValueError(f"q={q!r} must lie strictly between 0 and 1, such as 0.9.")
    return Loss((q,), _pinball, is_symmetric=False)


@public
def custom(
    function: Callable[..., Array], *constants: Any, is_convex: bool = False, is_symmetric: bool = False
) -> Loss:
    """Your own loss, `function(r, *constants)`.

    Args:
        function: A JAX function that acts on each entry of r. It must be 0 at 0, and must not fall with |r|.
        *constants: Its parameters. Pass those that change or are differentiated here, not in a closure.
        is_convex: A promise that saves a robust start.
        is_symmetric: A promise that allows M-sketches.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> cauchy = js.losses.custom(lambda r, c: jnp.log1p((r / c) ** 2), 2.0)
        >>> print(cauchy.derivative(2.0))
        0.5
    """
    if not callable(function):
        raise ValueError(f"The loss is {function!r}; pass one such as js.losses.huber(), or a function.")
    loss = Loss(constants, function, bool(is_convex), bool(is_symmetric))
    result = jax.eval_shape(loss.__call__, jax.ShapeDtypeStruct((2,), jnp.float32))
    if getattr(result, "shape", None) != (2,):
        raise ValueError("The loss must return one value for each residual; do not sum them.")
    return loss


def as_loss(loss: Any) -> Loss:
    if any(loss is maker for maker in (lp, huber, l1_l2, fair, tukey, quantile)):
        raise ValueError(f"loss is the function {loss.__name__} itself; call it, as in js.losses.huber().")
    return loss if isinstance(loss, Loss) else custom(loss)


def exponent(loss: Loss) -> float | None:
    """p, if the loss is |r|^p."""
    return loss._function.p if isinstance(loss._function, _Power) else None


def is_piecewise_linear(loss: Loss) -> bool:
    return loss._function is _pinball or exponent(loss) == 1


def is_subquadratic(loss: Loss) -> bool:
    """Whether ρ′(r)/r is known not to grow with |r|, so that a step of reweighted least squares descends."""
    p = exponent(loss)
    return loss._function in (_huber, _l1_l2, _fair, _tukey, _pinball) if p is None else p <= 2


def __dir__() -> list[str]:
    """Completion offers only what is public."""
    return __all__
