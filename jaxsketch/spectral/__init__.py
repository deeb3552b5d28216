"""What matrix-vector products can tell about a matrix."""

from jaxsketch.spectral._near_inverse import preconditioner
from jaxsketch.spectral._solve import solve
from jaxsketch.spectral.eigen._approximation import Eigendecomposition, approximation_error, nystrom
from jaxsketch.spectral.eigen._eigenpairs import Eigenpairs, eigenpairs
from jaxsketch.spectral.eigen._largest_entry import LargestEntry, largest_entry
from jaxsketch.spectral.eigen._norms import frobenius_norm, schatten_norm, spectral_norm
from jaxsketch.spectral.eigen._pca import PCA, pca
from jaxsketch.spectral.eigen._svd import SVD, svd
from jaxsketch.spectral.gp._likelihood import gp_log_likelihood
from jaxsketch.spectral.gp._posterior import GPPosterior, Prediction, gp_posterior
from jaxsketch.spectral.quadrature._apply_function import apply_function
from jaxsketch.spectral.quadrature._density import SpectralDensity, density
from jaxsketch.spectral.quadrature._logdet import logdet
from jaxsketch.spectral.quadrature._trace_of import trace_of
from jaxsketch.spectral.traces._diagonal import diagonal
from jaxsketch.spectral.traces._layers import layer_traces
from jaxsketch.spectral.traces._trace import trace
from jaxsketch.spectral.tracking._binary_tree import binary_tree
from jaxsketch.spectral.tracking._delta_shift import delta_shift, delta_shift_plus_plus
from jaxsketch.spectral.tracking._tracker import Tracker, TrackerState

__all__ = [
    "PCA",
    "SVD",
    "Eigendecomposition",
    "Eigenpairs",
    "GPPosterior",
    "LargestEntry",
    "Prediction",
    "SpectralDensity",
    "Tracker",
    "TrackerState",
    "apply_function",
    "approximation_error",
    "binary_tree",
    "delta_shift",
    "delta_shift_plus_plus",
    "density",
    "diagonal",
    "eigenpairs",
    "frobenius_norm",
    "gp_log_likelihood",
    "gp_posterior",
    "largest_entry",
    "layer_traces",
    "logdet",
    "nystrom",
    "pca",
    "preconditioner",
    "schatten_norm",
    "solve",
    "spectral_norm",
    "svd",
    "trace",
    "trace_of",
]
