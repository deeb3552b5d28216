"""Finite fields, the Boolean semiring, and the reals with a tolerance: arithmetic and elimination."""

from jaxsketch.fields._algebra import Algebra
from jaxsketch.fields._boolean import BOOLEAN
from jaxsketch.fields._elimination import Echelon, NullSpace
from jaxsketch.fields._field import Field
from jaxsketch.fields._finite import GF, FiniteField
from jaxsketch.fields._reals import REALS, Reals

__all__ = ["BOOLEAN", "GF", "REALS", "Algebra", "Echelon", "Field", "FiniteField", "NullSpace", "Reals"]
