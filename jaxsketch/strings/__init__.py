"""Strings from noisy reads: channels, k-decks, population recovery and consensus."""

from jaxsketch.strings._channel import Channel, ContextChannel
from jaxsketch.strings._consensus import Consensus, consensus
from jaxsketch.strings._count import count, summed_deck
from jaxsketch.strings._deck import deck
from jaxsketch.strings._estimate_deck import estimate_deck
from jaxsketch.strings._fit_channel import fit_channel
from jaxsketch.strings._population import Population, restriction, total_variation
from jaxsketch.strings._reads import Reads, decode, encode
from jaxsketch.strings._recover import recover

__all__ = [
    "Channel",
    "Consensus",
    "ContextChannel",
    "Population",
    "Reads",
    "consensus",
    "count",
    "deck",
    "decode",
    "encode",
    "estimate_deck",
    "fit_channel",
    "recover",
    "restriction",
    "summed_deck",
    "total_variation",
]
