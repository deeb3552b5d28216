"""The operator type: what users and kernels may ask of any matrix."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_data, as_float_array, is_array_like
from jaxsketch._internal._checks import check_choice, check_count, is_array
from jaxsketch._internal._public import expect, public
from jaxsketch.operators._layout import Layout, restore

# Each implies those before it.
STRUCTURES = ("general", "hermitian", "psd")
# The subclasses by name. They are defined on top of this module, whose arithmetic returns them.
_KINDS: dict[str, Any] = {}


def __getattr__(name: str) -> Any:
    """Older pickles look for the subclasses here."""
    if name not in _KINDS:
        raise AttributeError(name)
    return _KINDS[name]


class NoAdjointError(ValueError):
    """The operator offers products with A, but not with Aᴴ."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A matrix known through its products. Make one with `as_operator`; do not subclass it.

    `op @ X` takes a vector, a block of columns, or a pytree shaped like the operator's example input.
    If each leaf has a further first axis, that is a batch of pytrees, and so is the product.
    `op @ op`, `op + op`, `op - op`, `c * op`, `op / c`, `op ** k`, `op.H` and `op.T` are operators again
    and compute nothing until they are applied. Operators are pytrees whose leaves are their arrays.

    Attributes:
        structure: "general", "hermitian" or "psd", as declared or as the algebra implies.
    """

    structure: str = dataclasses.field(default="general", kw_only=True, metadata={"static": True})

    # Makes NumPy hand `array @ op` and `scalar * op` over to the reflected methods.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    @property
    def _layouts(self) -> tuple[Layout | None, Layout | None]:
        """Of the output and the input, where these are not flat vectors."""
        return None, None

    @property
    def _coarseness(self) -> float:
        """The ε of any lower precision in which the user's function or products work, or else 0."""
        return max((part._coarseness for part in self._parts), default=0.0)

    @property
    def _rows(self) -> la.Rows:
        """The form of its input."""
        return self.shape[1] if (layout := self._layouts[1]) is None else layout.shapes

    @property
    def _activations(self) -> tuple[float, float]:
        """The bytes on a device that a user's function needs for one vector, and for each further one."""
        first, further = zip((0, 0), *(part._activations for part in self._parts), strict=True)
        return max(first), max(further)

    @property
    def _free_columns(self) -> int:
        """About how many vectors go through in the time of one."""
        return min((part._free_columns for part in self._parts if part._work > part.shape[0]), default=1)

    @property
    def _work(self) -> float:
        """The operations in a product with one vector, where a user's functions tell; else infinite."""
        return sum(part._work for part in self._parts) or math.inf

    @property
    def _block_size(self) -> int | None:
        """The caller's limit on the vectors that go through a function at once."""
        return min(filter(None, (part._block_size for part in self._parts)), default=None)

    @property
    def _parts(self) -> list["Operator"]:
        return list(filter(_is_operator, jax.tree.leaves(list(vars(self).values()), _is_operator)))

    def _in_blocks(self, size: int) -> "Operator":
        """With that limit."""

        def limited(node: Any) -> Any:
            return node._in_blocks(size) if _is_operator(node) else node

        return jax.tree.map(limited, self, is_leaf=lambda node: node is not self and _is_operator(node))

    def _if_transposable(self) -> "Operator":
        """Itself, if it is an adjoint that JAX can find."""
        try:
            _try_product(self)
        except (ValueError, NotImplementedError) as error:
            raise NoAdjointError(
                "JAX cannot transpose the function A, so it has no adjoint; give it a jax.custom_vjp, "
                "or declare structure='hermitian' if it is."
            ) from error
        return self

    def _apply(self, block: la.Block) -> la.Block:
        """The product with a two-dimensional block of the operator's own dtype, in the form of `_rows`."""
        raise NotImplementedError

    def _adjoint(self) -> "Operator":
        raise NotImplementedError

    def _times(self, block: la.Block) -> la.Block:
        """The product with a block of any floating dtype and form, in whatever form it comes out."""
        dtype = jnp.result_type(self.dtype, block.dtype)
        if 0 in (*self.shape, block.shape[1]):
            return jnp.zeros((self.shape[0], block.shape[1]), dtype)
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            both = self._times(la.hstack([block.real, block.imag]))
            return la.each(lax.complex, *la.split_columns(both, [block.shape[1]]))
        return self._apply(la.in_form(block, self._rows).astype(self.dtype)).astype(dtype)

    def _matmat(self, block: la.Block) -> la.Block:
        """Likewise, but an array gives an array, and a square operator keeps the form of the block."""
        product = self._times(block)
        if not la.is_tree_array(block):
            return la.joined(product)
        return la.in_form(product, block.shapes) if len(product) == len(block) else product

    def _matvec(self, vector: Array) -> Array:
        return self._matmat(vector[:, None])[:, 0]

    def _forms(self, block: la.Block) -> la.Forms:
        """xᴴ A x for each column x of a block of the operator's own dtype."""
        return la.forms_of(block, self._matmat(block))

    def _fitted_to(self, other: "Operator") -> "Operator":
        """As a term beside `other` in a sum."""
        return self

    def _equals_adjoint(self) -> Array | None:
        """Whether the entries happen to be Hermitian, where that is cheap to see."""
        return None

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return self._adjoint() if self.structure == "general" else self

    @property
    def T(self) -> "Operator":
        """The transpose."""
        if jnp.issubdtype(self.dtype, jnp.complexfloating):
            return _KINDS["_Conjugate"](self.H, structure=self.structure)
        return self.H

    @public
    def to_dense(self) -> Array:
        """The whole matrix, from one product for each column."""
        return _product(self, jnp.eye(self.shape[1], dtype=self.dtype))

    @public
    def unflatten(self, vector: Any) -> Any:
        """A flat vector in the form of the operator's input, such as a model's parameters.

        For a block of columns, each leaf gets a first axis that counts them.
        """
        vector, layout = _as_operand("vector", vector, self.dtype), self._layouts[1]
        if vector.ndim not in (1, 2) or len(vector) != self.shape[1]:
            raise ValueError(f"vector has shape {vector.shape}; its first axis must be {self.shape[1]}.")
        expect_vectors(self)
        return vector.T if layout is None else restore(layout, vector)

    @public
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            if self.shape[1] != other.shape[0]:
                raise ValueError(
                    f"Cannot multiply shapes {self.shape} and {other.shape}: the inner sizes differ."
                )
            return _KINDS["_Product"](self, other)
        codomain, domain = self._layouts
        if domain is not None and (leaves := domain.leaves_of(other)) is not None:
            form = domain.as_given(other) if codomain == domain else codomain
            expect_vectors(self)
            return _tree_product(self, [_as_operand("X", leaf, self.dtype) for leaf in leaves], form)
        if not is_array_like(other):
            raise ValueError(
                f"Cannot apply an operator to this {type(other).__name__}; pass an array or a pytree shaped "
                "like the example input, or a batch of such; or wrap a matrix in as_operator."
            )
        block = _as_operand("X", other, self.dtype)
        if block.ndim not in (1, 2) or block.shape[0] != self.shape[1]:
            raise ValueError(
                f"Cannot apply an operator of shape {self.shape} to an array of shape {block.shape}; "
                f"pass shape ({self.shape[1]},) or ({self.shape[1]}, k)."
            )
        with la.rounding_vectors():
            return _product(self, block)

    @public
    def __rmatmul__(self, other: Any) -> Array:
        rows = _as_operand("X", other, self.dtype)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.shape[0]:
            raise ValueError(f"Cannot multiply shapes {rows.shape} and {self.shape}: the inner sizes differ.")
        return _product(self.T, rows.T).T

    @public
    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, int) and other == 0:  # the start of Python's sum()
            return self
        right = _as_summand(other)._fitted_to(self)
        left = self._fitted_to(right)
        if left.shape != right.shape:
            raise ValueError(
                f"Cannot add operators of shapes {left.shape} and {right.shape}: they must agree."
            )
        return _KINDS["_Sum"](
            left, right, structure=min(left.structure, right.structure, key=STRUCTURES.index)
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -_as_summand(other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __neg__(self) -> "Operator":
        return self * -1

    @public
    def __mul__(self, factor: Any) -> "Operator":
        _check_scalar(factor)
        is_complex = jnp.iscomplexobj(factor)
        structure = "general" if is_complex else self.structure
        # The sign of a JAX scalar is unknown under jit, and the structure must not depend on jit.
        if structure == "psd" and (isinstance(factor, jax.Array) or not factor >= 0):
            structure = "hermitian"
        dtype = jnp.result_type(self.dtype, jnp.complex64) if is_complex else jnp.finfo(self.dtype).dtype
        return _KINDS["_Scaled"](
            jnp.asarray(float(factor) if isinstance(factor, int) else factor, dtype),
            self,
            structure=structure,
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        _check_scalar(divisor)
        return self * (1 / divisor)

    def __pow__(self, exponent: int) -> "Operator":
        exponent = check_count("exponent", exponent, minimum=0)
        check_square(self, "A power")
        is_psd = exponent == 0 or (exponent % 2 == 0 and self.structure == "hermitian")
        return _KINDS["_Power"](self, exponent, structure="psd" if is_psd else self.structure)

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, dtype={self.dtype}, structure={self.structure!r})"


def _is_operator(node: Any) -> bool:
    return isinstance(node, Operator)


def expect_vectors(op: Operator) -> None:
    """On explicit axes, results like its input or its output are to be sharded as those are."""
    for layout in filter(None, op._layouts):
        expect(layout.form)


def check_square(op: Operator, purpose: str) -> None:
    if op.shape[0] != op.shape[1]:
        raise ValueError(f"{purpose} needs a square matrix, but A has shape {op.shape}; A.H @ A is square.")


def has_adjoint(op: Operator) -> bool:
    try:
        return op.H is not None
    except NoAdjointError:
        return False


def declare(op: Operator, structure: str) -> Operator:
    """`op` with the stronger of its own structure and the given one."""
    check_choice("structure", structure, STRUCTURES)
    if STRUCTURES.index(structure) <= STRUCTURES.index(op.structure):
        return op
    check_square(op, f"structure={structure!r}")
    return dataclasses.replace(op, structure=structure)


def _as_operand(name: str, values: Any, dtype: np.dtype) -> Array:
    return as_float_array(name, values, jnp.finfo(dtype).dtype)


def _as_summand(other: Any) -> Operator:
    if isinstance(other, Operator):
        return other
    if hasattr(other, "__array__") and np.ndim(other) == 2:
        return _KINDS["_Dense"](as_data("A", other), is_users=True)
    raise ValueError(f"Cannot add this {type(other).__name__} to an operator; wrap a matrix in as_operator.")


def _check_scalar(value: Any) -> None:
    if not isinstance(value, numbers.Number) and not (is_array(value) and value.ndim == 0):
        raise ValueError(
            f"An operator is scaled by a scalar, not by this {type(value).__name__}; @ multiplies."
        )


@public
def _try_product(op: Operator) -> None:
    jax.eval_shape(lambda op: op._apply(la.zeros(op._rows, 1, op.dtype)), op)


@jax.jit
def _product(op: Operator, block: Array) -> Array:
    return op._matmat(block) if block.ndim == 2 else op._matvec(block)


@jax.jit(static_argnums=2)
def _tree_product(op: Operator, leaves: list[Array], form: Layout | None) -> Any:
    domain: Any = op._layouts[1]
    product = op._times(domain.block(leaves))
    if not domain.is_batch(leaves):
        return restore(form, product[:, 0])
    return la.joined(product).T if form is None else restore(form, product)
