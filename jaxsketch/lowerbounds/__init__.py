"""Hard instances and reductions, to stress an algorithm or to see how near the limit it is."""

from jaxsketch.lowerbounds._biclique import Biclique, BicliqueReduction, biclique_to_weighted
from jaxsketch.lowerbounds._clique_reduction import (
    BiclusterReduction,
    clique_to_bicluster,
    gaussian_clones,
    rejection_kernel,
)
from jaxsketch.lowerbounds._codes import (
    Codeword,
    discrete_fit_from_normal,
    discrete_hyperplane,
    minimum_distance,
)
from jaxsketch.lowerbounds._communication import (
    approximate_orthogonality,
    augmented_indexing,
    gap_equality,
    gap_hamming,
    sign_pair,
)
from jaxsketch.lowerbounds._detection import Detection, degree_test, maximum_test, scan_test, sum_test
from jaxsketch.lowerbounds._dynamic import DynamicReduction, static_to_dynamic
from jaxsketch.lowerbounds._equal_decks import equal_decks
from jaxsketch.lowerbounds._hyperplane import fit_from_normal, lp_hyperplane, normal_from_fit
from jaxsketch.lowerbounds._instance import TraceInstance
from jaxsketch.lowerbounds._kernel_vector import KernelVector, kernel_vector
from jaxsketch.lowerbounds._label_cover import LabelCoverReduction, label_cover_to_minimum
from jaxsketch.lowerbounds._minimum import p_to_q_minimum
from jaxsketch.lowerbounds._norm import Extremum, p_to_q_norm
from jaxsketch.lowerbounds._norm_reduction import NormReduction, norm_to_minimum
from jaxsketch.lowerbounds._planted import PlantedBicluster, PlantedClique, planted_bicluster, planted_clique
from jaxsketch.lowerbounds._populations import moment_matched, moment_matched_rate
from jaxsketch.lowerbounds._rates import Rates, query_rates, tracking_rates
from jaxsketch.lowerbounds._read_distance import read_total_variation
from jaxsketch.lowerbounds._small_set import SmallSetProjector, small_set_projector
from jaxsketch.lowerbounds._wigner import ShiftedWigner, shifted_wigner, spiked_wigner
from jaxsketch.lowerbounds._wishart import (
    Simulation,
    WishartSamples,
    spiked_wishart,
    wishart_chi_squared,
    wishart_instance,
    wishart_reduction,
)

__all__ = [
    "Biclique",
    "BicliqueReduction",
    "BiclusterReduction",
    "Codeword",
    "Detection",
    "DynamicReduction",
    "Extremum",
    "KernelVector",
    "LabelCoverReduction",
    "NormReduction",
    "PlantedBicluster",
    "PlantedClique",
    "Rates",
    "ShiftedWigner",
    "Simulation",
    "SmallSetProjector",
    "TraceInstance",
    "WishartSamples",
    "approximate_orthogonality",
    "augmented_indexing",
    "biclique_to_weighted",
    "clique_to_bicluster",
    "degree_test",
    "discrete_fit_from_normal",
    "discrete_hyperplane",
    "equal_decks",
    "fit_from_normal",
    "gap_equality",
    "gap_hamming",
    "gaussian_clones",
    "kernel_vector",
    "label_cover_to_minimum",
    "lp_hyperplane",
    "maximum_test",
    "minimum_distance",
    "moment_matched",
    "moment_matched_rate",
    "norm_to_minimum",
    "normal_from_fit",
    "p_to_q_minimum",
    "p_to_q_norm",
    "planted_bicluster",
    "planted_clique",
    "query_rates",
    "read_total_variation",
    "rejection_kernel",
    "scan_test",
    "shifted_wigner",
    "sign_pair",
    "small_set_projector",
    "spiked_wigner",
    "spiked_wishart",
    "static_to_dynamic",
    "sum_test",
    "tracking_rates",
    "wishart_chi_squared",
    "wishart_instance",
    "wishart_reduction",
]
