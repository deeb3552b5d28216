"""Random linear maps, the estimators that read them, and the sizes that they need."""

from jaxsketch.sketches._core import Sketch
from jaxsketch.sketches._dense import gaussian, rademacher
from jaxsketch.sketches._distortion import Distortion, distortion
from jaxsketch.sketches._folded import fold_sketch
from jaxsketch.sketches._hadamard import srht
from jaxsketch.sketches._hashed import SparseSign, count_sketch, sparse_sign
from jaxsketch.sketches._importance import leverage_scores, lewis_weights
from jaxsketch.sketches._l0 import L0Sketch, l0
from jaxsketch.sketches._multilevel import MSketch, estimate_loss, m_sketch
from jaxsketch.sketches._sampling import RowSample, leverage_sample, lewis_sample, row_sample, uniform_sample
from jaxsketch.sketches._sizing import gordon_rows, jl_rows, projection_cost_rows, subspace_rows
from jaxsketch.sketches._stable import StableSketch, cauchy, estimate_norm, p_stable
from jaxsketch.sketches._stable_law import stable_quantile
from jaxsketch.sketches._width import mean_width

__all__ = [
    "Distortion",
    "L0Sketch",
    "MSketch",
    "RowSample",
    "Sketch",
    "SparseSign",
    "StableSketch",
    "cauchy",
    "count_sketch",
    "distortion",
    "estimate_loss",
    "estimate_norm",
    "fold_sketch",
    "gaussian",
    "gordon_rows",
    "jl_rows",
    "l0",
    "leverage_sample",
    "leverage_scores",
    "lewis_sample",
    "lewis_weights",
    "m_sketch",
    "mean_width",
    "p_stable",
    "projection_cost_rows",
    "rademacher",
    "row_sample",
    "sparse_sign",
    "srht",
    "stable_quantile",
    "subspace_rows",
    "uniform_sample",
]
