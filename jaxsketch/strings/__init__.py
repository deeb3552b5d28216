"""Strings from noisy reads: channels, k-decks, clustering, population recovery and consensus."""

from jaxsketch.strings._population import Population, restriction, total_variation
from jaxsketch.strings._reads import Reads, decode, encode
from jaxsketch.strings.channels._channel import Channel, ContextChannel
from jaxsketch.strings.decks._count import count, summed_deck
from jaxsketch.strings.decks._deck import deck
from jaxsketch.strings.decks._estimate_deck import estimate_deck
from jaxsketch.strings.pools._cluster import Clustering, cluster
from jaxsketch.strings.pools._pairs import merge_pairs
from jaxsketch.strings.populations._recover import recover
from jaxsketch.strings.strands._consensus import Consensus, consensus
from jaxsketch.strings.strands._fit_channel import fit_channel

__all__ = [
    "Channel",
    "Clustering",
    "Consensus",
    "ContextChannel",
    "Population",
    "Reads",
    "cluster",
    "consensus",
    "count",
    "deck",
    "decode",
    "encode",
    "estimate_deck",
    "fit_channel",
    "merge_pairs",
    "recover",
    "restriction",
    "summed_deck",
    "total_variation",
]
