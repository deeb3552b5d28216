"""Least squares and robust regression."""

from jaxsketch.regression._fit import Fit, fit
from jaxsketch.regression._lstsq import LeastSquares, lstsq
from jaxsketch.regression._result import Regression

__all__ = ["Fit", "LeastSquares", "Regression", "fit", "lstsq"]
