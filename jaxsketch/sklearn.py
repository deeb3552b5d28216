"""scikit-learn estimators over jaxsketch's functions, whose options they take. They need the sklearn extra.

Rows are padded to one of a few counts, so that the folds of a cross-validation share their compilation.
Results have the dtype of the input, and JAX's precision. `result_` is the function's, padding included.
"""

import dataclasses
import warnings
from typing import Any, Self

import jax
import numpy as np
from scipy import sparse

try:
    from sklearn import base
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state, validation
except ImportError as error:
    raise ImportError("jaxsketch.sklearn needs scikit-learn; install the sklearn extra.") from error

from jaxsketch import losses, lowrank, regression, sketches, spectral
from jaxsketch._internal._checks import check_choice, check_rank, working_dtype
from jaxsketch._internal._frames import is_frame
from jaxsketch._internal._padding import padded, padded_count
from jaxsketch.lowrank.completion._typed_table import typed_table

__all__ = [
    "NMF",
    "PCA",
    "Imputer",
    "QuantileRegressor",
    "RandomProjection",
    "RobustPCA",
    "RobustRegressor",
    "TruncatedSVD",
]

# scikit-learn reads the options from the signature, and prints and compares estimators itself.
_options = dataclasses.dataclass(repr=False, eq=False)


def _padded(X: Any, value: Any = 0, shape: tuple[int, int] | None = None) -> Any:
    """A sparse matrix gets stored zeros, and by default empty columns, since vocabularies vary by fold."""
    n, d = X.shape
    if not sparse.issparse(X):
        return np.vstack([X, np.full((padded_count(n, d) - n, d), value, X.dtype)])
    shape, count = shape or (padded_count(n, d), padded_count(d, n)), padded_count(X.nnz)
    starts = np.append(padded(X.indptr[:-1], shape[0], X.nnz), [count])
    return sparse.csr_array((padded(X.data, count, 0), padded(X.indices, count, 0), starts), shape)


@_options
class _Estimator(base.BaseEstimator):
    random_state: Any = dataclasses.field(default=None, kw_only=True)
    _takes_sparse, _takes_nan = True, False

    def _key(self) -> jax.Array:
        return jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))

    def _checked(self, *data: Any, reset: bool = True, **options: Any) -> Any:
        if not reset:
            validation.check_is_fitted(self)
        options |= {"accept_sparse": self._takes_sparse and "csr", "dtype": [np.float64, np.float32]}
        finite = "allow-nan" if self._takes_nan else True
        return validation.validate_data(self, *data, reset=reset, ensure_all_finite=finite, **options)

    def _keep(self, result: Any) -> None:
        self.result_ = result
        if hasattr(result, "num_iterations"):
            self.n_iter_ = max(1, int(result.num_iterations))
        if not result.converged:
            warnings.warn(f"{type(self).__name__} has not converged.", ConvergenceWarning, stacklevel=3)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = self._takes_sparse, self._takes_nan
        return tags


@_options
class _Reduction(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _Estimator):
    n_components: Any = 2

    def _set_components(self, components: Any, X: Any) -> None:
        self.components_ = np.array(components, X.dtype)[:, : X.shape[1]]
        self.n_components_ = self._n_features_out = len(self.components_)

    def transform(self, X: Any) -> np.ndarray:
        X = self._checked(X, reset=False)
        return np.array(self._scores(X), X.dtype)[: X.shape[0]]

    def inverse_transform(self, X: Any) -> np.ndarray:
        validation.check_is_fitted(self)
        return check_array(X) @ self.components_ + getattr(self, "mean_", 0)


@_options
class PCA(_Reduction):
    """`js.spectral.pca`, of dense or sparse rows. `n_components` may be a share of the variance, or None."""

    n_components: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        n, d = (X := self._checked(X, ensure_min_samples=2)).shape
        rank = self.n_components
        rank = rank if isinstance(rank, float) else check_rank(min(n, d) if rank is None else rank, (n, d))
        # Rows at the mean change only the divisor of the variances. They would not be sparse.
        rows = _padded(X, shape=(n, d)) if sparse.issparse(X) else _padded(X, X.mean(axis=0, dtype=float))
        found = spectral.pca(self._key(), rows, rank)
        # The variance 0 of a constant column has no relative error.
        residuals = np.asarray(found.residuals)[np.asarray(found.explained_variance_ratio) != 0]
        self._keep(dataclasses.replace(found, converged=found.converged | np.all(residuals <= 1e-3)))
        self._set_components(found.components, X)
        self.singular_values_ = np.sqrt(np.array(found.explained_variance, X.dtype) * (rows.shape[0] - 1))
        self.explained_variance_ = self.singular_values_**2 / (n - 1)
        self.mean_ = np.array(found.mean, X.dtype)
        self.explained_variance_ratio_ = np.array(found.explained_variance_ratio, X.dtype)
        return self

    def _scores(self, X: Any) -> Any:
        return self.result_.transform(X)


class TruncatedSVD(_Reduction):
    """`js.svd`: PCA without centring, as in latent semantic analysis."""

    def fit(self, X: Any, y: Any = None) -> Self:
        X = self._checked(X)
        _, s, vh = spectral.svd(self._key(), _padded(X), check_rank(self.n_components, X.shape))
        self._set_components(vh, X)
        self.singular_values_ = np.array(s, X.dtype)
        return self

    def _scores(self, X: Any) -> Any:
        return X @ self.components_.T


@_options
class NMF(_Reduction):
    """`js.lowrank.nonnegative`; `loss` is "squared", or "kl" for counts. NaN marks a missing entry."""

    loss: str = "squared"
    ridge: float = 0.0
    max_iter: int | None = None
    _takes_nan = True

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        if ((X.data if sparse.issparse(X := self._checked(X)) else X) < 0).any():
            raise ValueError("Negative values in data passed to NMF, whose factors are 0 or more.")
        options: Any = {"loss": self.loss, "ridge": self.ridge, "max_iterations": self.max_iter}
        rank = check_rank(self.n_components, X.shape)
        self._keep(lowrank.nonnegative(self._key(), _padded(X), rank, **options))
        self._set_components(self.result_.right, X)
        self.reconstruction_err_ = float(self.result_.loss * (2 if self.loss == "kl" else 1)) ** 0.5
        return np.array(self.result_.left, X.dtype)[: X.shape[0]]

    def _scores(self, X: Any) -> Any:
        shape = padded_count(*X.shape), self.result_.shape[1]
        if sparse.issparse(X) or X.shape[1] < shape[1]:
            X = _padded(sparse.csr_array(X), shape=shape)
        return self.result_.fit_rows(X).left

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


class RobustPCA(_Reduction):
    """`js.lowrank.lp` with p = 1, which withstands outliers in single entries. Columns are not centred."""

    _takes_sparse, _takes_nan = False, True

    def fit(self, X: Any, y: Any = None) -> Self:
        X = self._checked(X)
        # The padding is missing entries of which nothing is known.
        with warnings.catch_warnings(action="ignore", category=lowrank.GapWarning):
            self._keep(lowrank.lp(self._key(), _padded(X, np.nan), check_rank(self.n_components, X.shape)))
        self._lengths = np.linalg.norm(self.result_.right, axis=1)
        self._set_components(self.result_.right / np.where(self._lengths > 0, self._lengths, 1)[:, None], X)
        return self

    def _scores(self, X: Any) -> Any:
        return np.asarray(self.result_.fit_rows(X).left) * self._lengths


@_options
class RandomProjection(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, _Estimator):
    """A `kind` of sketch. With n_components="auto", squared distances are likely to stay within 1 ± eps."""

    n_components: Any = "auto"
    eps: float = 0.1
    kind: str = "sparse_sign"

    def fit(self, X: Any, y: Any = None) -> Self:
        check_choice("kind", self.kind, ("sparse_sign", "gaussian", "rademacher", "srht", "count_sketch"))
        (n, d), count = (X := self._checked(X)).shape, self.n_components
        if count == "auto" and (count := sketches.jl_rows(max(n, 2), self.eps)) > d:
            raise ValueError(f"eps={self.eps} needs {count} components, but X has {d} features; raise eps.")
        self.sketch_ = getattr(sketches, self.kind)(self._key(), count, d, dtype=working_dtype(X.dtype))
        self.n_components_ = self._n_features_out = count
        return self

    def transform(self, X: Any) -> np.ndarray:
        n, d = (X := self._checked(X, reset=False)).shape
        return np.array(self.sketch_ @ _padded(X, shape=(padded_count(n, d), d)).T, X.dtype).T[:n]


@_options
class Imputer(base.OneToOneFeatureMixin, base.TransformerMixin, _Estimator):
    """`js.lowrank.complete`. A DataFrame that holds categories or text comes back as one, with its dtypes."""

    rank: int | None = None
    robust: bool = False
    types: Any = "auto"
    _takes_sparse, _takes_nan = False, True

    def fit(self, X: Any, y: Any = None) -> Self:
        table = typed_table(self._checked(X, skip_check_array=is_frame(X)), self.types or "real")
        table = dataclasses.replace(table, values=_padded(table.values, np.nan))
        self._keep(lowrank.complete(self._key(), table, self.rank, self.robust))
        return self

    def transform(self, X: Any) -> Any:
        X = self._checked(X, reset=False, skip_check_array=is_frame(X))
        filled = self.result_.fit_rows(X).filled()
        return numbers if (numbers := np.asarray(filled)).dtype.kind == "f" else filled


@_options
class _Regressor(base.RegressorMixin, _Estimator):
    ridge: float = dataclasses.field(default=0.0, kw_only=True)
    fit_intercept: bool = dataclasses.field(default=True, kw_only=True)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """The intercept is free of the ridge. `result_.summary()` has the standard errors."""
        X, y = self._checked(X, y, y_numeric=True)
        (n, d), weights = X.shape, validation._check_sample_weight(sample_weight, X, ensure_non_negative=True)
        parts = X, np.ones((n, int(self.fit_intercept)), X.dtype)
        A = sparse.hstack(parts, "csr") if sparse.issparse(X) else np.hstack(parts)
        A = _padded(A, shape=(count := padded_count(*A.shape), A.shape[1]))
        options = {"weights": padded(weights, count, 0), "ridge": self.ridge * (np.arange(A.shape[1]) < d)}
        self._keep(regression.fit(self._key(), A, padded(y, count, 0), **options, **self._loss()))
        names = *getattr(self, "feature_names_in_", map("x{}".format, range(d))), "intercept"
        vars(self.result_)["_labels"], x = names[: A.shape[1]], np.array(self.result_.x, float)
        self.coef_, self.intercept_, self.scale_ = x[:d], x[d:].sum(), float(self.result_.scale)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._checked(X, reset=False) @ self.coef_ + self.intercept_


@_options
class RobustRegressor(_Regressor):
    """`js.regression.fit`; `loss` is "huber", "tukey", "fair", "l1_l2" or one from `js.losses`."""

    loss: Any = "huber"
    scale: Any = "mad"

    def _loss(self) -> dict[str, Any]:
        if isinstance(loss := self.loss, str):
            check_choice("loss", loss, ("huber", "tukey", "fair", "l1_l2"))
        return {"loss": getattr(losses, loss)() if isinstance(loss, str) else loss, "scale": self.scale}


@_options
class QuantileRegressor(_Regressor):
    """`js.regression.fit` with the pinball loss. Unlike scikit-learn's, it has no penalty by default."""

    quantile: float = 0.5

    def _loss(self) -> dict[str, Any]:
        return {"loss": losses.quantile(self.quantile)}
