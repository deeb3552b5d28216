"""Matrices too large to read: from a few entries, a nearby one of low rank or a witness of high rank."""

from jaxsketch.local._core import Core
from jaxsketch.local._reconstruct import reconstruct
from jaxsketch.local._sampled import SampledSubspace, sample_subspace
from jaxsketch.local._sizes import Guarantee, guarantee
from jaxsketch.local._subspace import Subspace, reconstruct_subspace
from jaxsketch.local._testers import RankTest, rank_test
from jaxsketch.local._vote import Committee, committee

__all__ = [
    "Committee",
    "Core",
    "Guarantee",
    "RankTest",
    "SampledSubspace",
    "Subspace",
    "committee",
    "guarantee",
    "rank_test",
    "reconstruct",
    "reconstruct_subspace",
    "sample_subspace",
]
