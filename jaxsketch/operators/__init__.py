"""Linear operators: matrices known through their products, as pytrees."""

from jaxsketch.operators._algebra import _Sum  # noqa: F401  (the type's arithmetic needs this module)
from jaxsketch.operators._convert import as_operator
from jaxsketch.operators._core import Operator
from jaxsketch.operators.functions._average import average
from jaxsketch.operators.functions._derivatives import gauss_newton, hessian, jacobian
from jaxsketch.operators.functions._fisher import empirical_fisher, fisher
from jaxsketch.operators.kernels._kernel import kernel
from jaxsketch.operators.matrices._diagonal import diagonal, identity
from jaxsketch.operators.matrices._sharded_sparse import shard_rows

__all__ = [
    "Operator",
    "as_operator",
    "average",
    "diagonal",
    "empirical_fisher",
    "fisher",
    "gauss_newton",
    "hessian",
    "identity",
    "jacobian",
    "kernel",
    "shard_rows",
]
