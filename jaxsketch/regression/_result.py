"""What a statistician asks of a regression: standard errors, intervals, predictions and a summary."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, as_numbers, is_array_like, is_missing
from jaxsketch._internal._checks import check_choice, check_level, is_array, is_scipy_sparse, is_traced
from jaxsketch._internal._estimate import student_quantile
from jaxsketch._internal._frames import Labels, matched_row
from jaxsketch._internal._padding import by_rows
from jaxsketch._internal._public import public
from jaxsketch._internal._solution import Solution
from jaxsketch.operators import as_operator
from jaxsketch.regression._covariance import COMPLEX, Errors, Sample, sampling_errors
from jaxsketch.sketches._whiten import check_embedding

# Up to so many unknowns, the covariance is too small and too quick to leave out of a pickle.
_MOST_PICKLED = 256
_LEFT_BEHIND = (
    "This result has passed through jit, vmap, an explicit mesh or a pickle, and has left its data behind. "
    'Ask for stderr inside the function, or pass covariance="sandwich" to the fit, which then keeps it.'
)


class _Text(str):
    """It prints as it is in a notebook too."""

    __repr__ = str.__str__


@dataclasses.dataclass(frozen=True, eq=False)
class Regression(Solution):
    """A `Solution` whose coefficients have standard errors. They are computed when they are first used.

    Until then the result refers to A and b. They are no leaves of it, since vmap would copy A for each member
    of a batch. So ask inside jit or vmap, or pass `covariance=` to the fit.
    """

    __slots__ = ("_pending",)
    _errors: Errors | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _labels: Labels = dataclasses.field(default=None, kw_only=True, repr=False, metadata={"static": True})
    _kind: str | None = dataclasses.field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @property
    @public
    def stderr(self) -> Any:
        """In the form of x. It is infinite for a coefficient that the data do not determine."""
        return self._inferred().stderr

    @property
    @public
    def covariance(self) -> Array:
        """Of shape (d, d), or (k, d, d) for k right-hand sides. An undetermined coefficient has NaN."""
        errors = self._inferred()
        return _over(errors.correlation.ndim - 2, _covariance)(self._flat(errors.stderr), errors.correlation)

    @public
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval (low, high) for each coefficient, from Student's t."""
        errors, level = self._inferred(), check_level(level)
        widths = _half_widths(errors, level, np.ndim(self.converged))
        widths = np.asarray(widths) if isinstance(self.x, np.ndarray) else widths
        return jax.tree.map(operator.sub, self.x, widths), jax.tree.map(operator.add, self.x, widths)

    @public
    def predict(self, A: Any) -> Any:
        """A x, for one new row, or for rows in an array, a table, a sparse matrix or an operator.

        Named columns are matched to those of the fit.
        """
        self._check_single()
        if not is_array(self.x):
            return as_operator(A, self.x) @ self.x
        rows = as_numbers("A", matched_row("A", A, self._labels)) if is_array_like(A) else A
        rows = rows if is_array(rows) or is_scipy_sparse(rows) else as_operator(rows, self.x)
        if rows.shape[-1:] != self.x.shape[:1]:
            raise ValueError(f"A has shape {rows.shape}; pass rows of {len(self.x)} entries, as the fit had.")
        if isinstance(self.x, np.ndarray) and (isinstance(rows, np.ndarray) or is_scipy_sparse(rows)):
            # Columns far from 0 need all digits of x.
            return rows @ self.x
        if not is_array(rows):
            return as_operator(rows) @ self.x
        rows = as_float_array("A", rows, jnp.finfo(jnp.result_type(self.x)).dtype)
        return by_rows(_predicted, self.x, rows, least=256) if rows.ndim == 2 else _predicted(self.x, rows)

    @public
    def summary(self, level: float = 0.95) -> str:
        """A table of the coefficients by name, with standard errors, t, two-sided p values and intervals."""
        from scipy.special import stdtr

        self._check_single()
        if is_traced(self.converged):
            raise ValueError("A summary is text; call summary() outside jit, vmap and grad.")
        errors, heads = self._inferred(), ("estimate", "stderr", "t", "p", f"{100 * level:g}% low", "high")
        columns = [np.atleast_2d(self._flat(part)) for part in (self.x, errors.stderr, *self.interval(level))]
        names = [str(name) for name in self._labels or (f"x[{j}]" for j in range(columns[0].shape[1]))]
        width, kind, parts = max(map(len, names)), self._kind or "sandwich", []
        for freedom, *rest in zip(np.ravel(errors.degrees_of_freedom), *columns, strict=True):
            lines = [" " * width + "".join(f"{head:>13}" for head in heads)]
            for name, x, error, *ends in zip(names, *rest, strict=True):
                with np.errstate(all="ignore"):
                    cells = f"{error:>13.4g}{x / error:>13.2f}{2 * stdtr(freedom, -abs(x / error)):>13.2g}"
                cells += "".join(f"{end:>13.6g}" for end in ends)
                lines.append(f"{name:<{width}}{x:>13.6g}{'  not determined' if np.isinf(error) else cells}")
            parts += ["\n".join([*lines, f"{kind} standard errors, {freedom:,} degrees of freedom"])]
        return _Text("\n\n".join(parts) + ("" if self.converged else "\nThe fit has not converged."))

    def _flat(self, tree: Any) -> Any:
        """With the unknowns on the last axis."""
        is_single = np.ndim(self.residual) == np.ndim(self.converged)
        if is_array(tree) and tree.ndim == np.ndim(self.residual) + 1:
            return tree if is_single else tree.mT
        return _over(np.ndim(self.residual), lambda one: ravel_pytree(one)[0])(tree)

    def _inferred(self) -> Errors:
        found = self._errors or getattr(self, "_pending", vars(self).get("_stored", _LEFT_BEHIND))
        if isinstance(found, str):
            raise ValueError(found)
        if callable(found) and not is_traced((found := found()).correlation):
            object.__setattr__(self, "_pending", found)
        return found

    def _asked(self, compute: Callable[[], Errors] | str, kind: str | None, labels: Labels) -> Self:
        """With a way to its errors, or the reason why there is none; and with them, if a kind is named."""
        result = dataclasses.replace(self, _labels=labels)
        object.__setattr__(result, "_pending", compute)
        return result if kind is None else dataclasses.replace(result, _errors=result._inferred(), _kind=kind)

    def _check_single(self) -> None:
        if np.ndim(self.converged):
            raise ValueError(f"This is a stack of fits, of shape {self.converged.shape}; use jax.vmap.")

    def __getstate__(self) -> dict[str, Any]:
        if ravel_pytree(self.x)[0].size <= _MOST_PICKLED:
            # There may be no errors to have, or the data may have been deleted, as by donation.
            with contextlib.suppress(ValueError, RuntimeError):
                self._inferred()
        found = getattr(self, "_pending", None)
        return vars(self) | ({"_stored": found} if isinstance(found, str | Errors) else {})


def kind_of(covariance: Any, clusters: Any) -> str | None:
    """The kind of covariance that is asked for at once, if any."""
    if covariance is not None:
        check_choice("covariance", covariance, ("sandwich", "classical"))
    if clusters is not None and covariance == "classical":
        raise ValueError("covariance='classical' takes the rows to be independent, and so takes no clusters.")
    return covariance if clusters is None else "clustered"


def errors_of(sample: Sample, form: Any, is_single: bool, kind: Any, clusters: Any, method: str) -> Any:
    """The way to them for `_asked`, or the reason why there is none. `form` arranges a block as x is."""
    if method in ("sketch-and-solve", "lewis", "m-sketch"):
        return f"Standard errors would leave out the error of method={method!r}; use the default method."
    if jnp.iscomplexobj(sample.b):
        return COMPLEX

    def compute() -> Errors:
        check_embedding(sample.op, sample.op.shape[1])
        arrays = sample._replace(offsets=sample.offsets and sample.offsets.uncentring)
        stderr, *rest = sampling_errors(arrays, *_numbered(clusters, len(sample.b)), kind == "classical")
        return Errors(form(stderr.T), *(part[0] if is_single else part for part in rest))

    return compute


def _numbered(clusters: Any, n: int) -> tuple[Any, int]:
    """The number of each row's cluster, and a bound on them."""
    if clusters is None:
        return None, 0
    if np.shape(clusters) != (n,):
        raise ValueError(f"clusters has shape {np.shape(clusters)}; pass a label for each of the {n} rows.")
    if is_traced(clusters):
        return jnp.unique(clusters, return_inverse=True, size=n)[1].astype(jnp.int32), n
    numbers: dict[Any, int] = {}
    found = [numbers.setdefault(label, len(numbers)) for label in np.asarray(clusters).tolist()]
    if len(numbers) < 2 or any(map(is_missing, numbers)):
        raise ValueError("clusters has a missing label, or only one; give each row one of two or more.")
    return np.array(found, np.int32), len(numbers)


def _over(axes: int, function: Callable[..., Any]) -> Callable[..., Any]:
    return _over(axes - 1, jax.vmap(function)) if axes else function


@jax.jit
def _covariance(stderr: Array, correlation: Array) -> Array:
    return jnp.where(jnp.diag(jnp.isinf(stderr)), jnp.inf, stderr * correlation * stderr[:, None])


@jax.jit(static_argnums=(1, 2))
def _half_widths(errors: Errors, level: float, stacked: int) -> Any:
    quantile = student_quantile(level, errors.degrees_of_freedom)

    def half_width(stderr: Array) -> Array:
        # The right-hand sides are the last axis of a block, and else follow those of a stack.
        at = stacked if stderr is errors.stderr and stderr.ndim == quantile.ndim + 1 else quantile.ndim
        axes = range(at, at + stderr.ndim - quantile.ndim)
        return jnp.expand_dims(quantile, axes).astype(stderr.dtype) * stderr

    return jax.tree.map(half_width, errors.stderr)


@jax.jit
def _predicted(x: Array, rows: Array) -> Array:
    return la.matmul(rows, x)
