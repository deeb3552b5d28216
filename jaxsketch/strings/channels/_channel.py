"""Channels: the random edits that turn a string into a read."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._checks import (
    check_count,
    check_key,
    check_real,
    is_traced,
    module_for,
    working_dtype,
)
from jaxsketch._internal._choices import RATES
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.strings._events import Events, independent_events, softened
from jaxsketch.strings._population import Population, check_population, weighted_strings
from jaxsketch.strings._reads import Alphabet, Reads, check_reads, check_same_alphabet, from_rows
from jaxsketch.strings._soft import Strings, dimensions, flat, float_type
from jaxsketch.strings.alignment._likelihood import log_likelihoods
from jaxsketch.strings.channels._sample import room_for_insertions, sample_reads

# The width of sampled reads allows for this, where the true rate is traced.
_ASSUMED_INSERTION_RATE = 0.3


@pytree
class Channel:
    """Independent deletions, insertions and substitutions, over any alphabet. It is a pytree of its rates.

    Before each symbol of the string, and after the last, uniform symbols are inserted for as long as a coin
    with the chance `insertion_rate` says so. Each symbol is deleted with the chance `deletion_rate`. If it is
    kept, it becomes a uniform other one with the chance `substitution_rate`. `Channel(δ)` is the deletion
    channel.

    Examples:
        >>> import jax, jaxsketch as js
        >>> channel, string = js.strings.Channel(deletion_rate=0.5), js.strings.encode(["0110"])
        >>> chances = jax.numpy.exp(channel.log_likelihood(js.strings.encode(["010", "111"]), string))
        >>> print(chances.round(3))
        [0.125 0.   ]
    """

    deletion_rate: Any = 0.0
    insertion_rate: Any = 0.0
    substitution_rate: Any = 0.0

    def __repr__(self) -> str:
        rates = (getattr(self, name) for name in RATES)
        shown = (f"{rate:.4g}" if isinstance(rate, float) else repr(rate) for rate in rates)
        return f"{type(self).__name__}({', '.join(map('='.join, zip(RATES, shown, strict=True)))})"

    def _events(self, strings: Strings, dtype: Any) -> Events:
        a, b, c = (check_rate(name, getattr(self, name)) for name in RATES)
        return independent_events(a, b, c, dimensions(strings)[2], dtype)

    def _most_insertions(self, length: int) -> int:
        rate = self.insertion_rate
        return room_for_insertions(length, _ASSUMED_INSERTION_RATE if is_traced(rate) else float(rate))

    @public
    def sample(
        self,
        key: Array,
        strings: Reads | Population,
        num_reads: int | None = None,
        *,
        width: int | None = None,
    ) -> Reads:
        """Draw reads. This works under `jit` and `vmap`.

        Args:
            key: A JAX random key.
            strings: `Reads`, or a `Population`.
            num_reads: By default, each string gives one read. Otherwise each of this many reads comes from a
                string drawn by its weight, or uniformly.
            width: The width of the result. The default leaves ample room for insertions, up to a rate of 0.3
                if the rate is traced. A read that does not fit is an error; under `jit` it has the length
                width + 1, which later calls refuse or turn into NaN.
        """
        key, weights = check_key(key), None
        if isinstance(strings, Population):
            if num_reads is None:
                raise ValueError(
                    "num_reads=None, but reads of a Population are drawn at random; give a count."
                )
            strings, weights = check_population(strings, "strings")  # type: ignore[assignment]
        sources = check_reads(strings, "strings")
        events = self._events(sources, working_dtype(float))
        if num_reads is not None:
            if not len(sources):
                raise ValueError("strings is empty, so no read can be drawn.")
            key, other = jax.random.split(key)
            count = check_count("num_reads", num_reads, 0)
            sources = sources[jax.random.choice(other, len(sources), (count,), p=weights)]
        if width is None:
            width = sources.width + self._most_insertions(sources.width)
        return check_reads(sample_reads(key, events, sources, check_count("width", width, 0)), "The sample")

    @public
    def log_likelihood(self, reads: Reads, strings: Strings | Population, *, pairwise: bool = False) -> Array:
        """The exact log P(read | string), summed over all alignments.

        It is computed in logarithms, so any length is safe. A pair of lengths m and n takes time m n.
        It works under `jit`, `vmap` and `grad`, in the rates, soft strings and weights. An impossible read
        gives −∞, with a derivative of 0. An unknown symbol of a read is summed over, and one of a string is
        uniform.

        Args:
            reads: The reads.
            strings: One string for each read or one for all, as `Reads` or as probabilities of shape
                ([count,] length, alphabet_size). A `Population` gives the likelihood under the mixture.
            pairwise: Give a (num_reads, num_strings) table instead.
        """
        reads, (strings, weights) = check_reads(reads), weighted_strings(strings)
        strings = flat(strings)
        (count,), _, size = dimensions(strings)
        if isinstance(strings, Reads):
            check_same_alphabet(reads, strings)
        elif size != reads.alphabet_size:
            raise ValueError(
                f"strings has {size} probabilities a position, for the alphabet {reads.alphabet!r}."
            )
        if not pairwise and weights is None and count != len(reads) and 1 not in (count, len(reads)):
            raise ValueError(
                f"There are {len(reads)} reads and {count} strings; pass as many, or pairwise=True."
            )
        events = self._events(reads, float_type(strings))
        table = log_likelihoods(events, reads, strings, pairwise or weights is not None)
        return table if pairwise or weights is None else _mixed(table, weights)


@jax.jit
def _mixed(table: Array, weights: Array) -> Array:
    """log Σ weight · exp(table), with a finite derivative where a weight or a likelihood is 0."""
    top = jax.lax.stop_gradient(jnp.where(weights > 0, table, -jnp.inf).max(1))
    is_possible = top != -jnp.inf
    terms = weights * jnp.exp(jnp.minimum(table - jnp.where(is_possible, top, 0)[:, None], 80))
    return jnp.where(is_possible, top + jnp.log(jnp.where(is_possible, terms.sum(1), 1)), -jnp.inf)


@pytree
class ContextChannel(Channel):
    """A channel with bursts and contexts, from `fit_channel` or `consensus`.

    The chance of each event depends on the kind of the last one, on the last few symbols of the read, and on
    the source's symbol. The three rates are averages for information; changing them changes nothing.
    """

    _tables: Any = None
    alphabet: Alphabet = static(default="ACGT")

    def _events(self, strings: Strings, dtype: Any) -> Events:
        if self._tables is None:
            raise ValueError("A ContextChannel needs tables; get one from fit_channel.")
        if isinstance(strings, Reads) and strings.alphabet != self.alphabet:
            raise ValueError(
                f"channel was fitted to the alphabet {self.alphabet!r}, not {strings.alphabet!r}."
            )
        lib = module_for(self._tables)
        return jax.tree.map(lambda part: lib.asarray(part, dtype), self._tables)

    def _most_insertions(self, length: int) -> int:
        # Bursts, and strings full of bad contexts, go far beyond the average.
        return 2 * super()._most_insertions(length) + 64


def check_rate(name: str, value: Any) -> Any:
    value = check_real(name, value, 0)
    if not is_traced(value) and (value > 1 or (value == 1 and name == "insertion_rate")):
        raise ValueError(f"{name}={value!r} is a probability; give one below 1, such as 0.01.")
    return value


def check_channel(channel: Any, alphabet: Alphabet) -> Events:
    """The tables of a channel for a host driver, with every event possible, so that a draft can be mended."""
    if not isinstance(channel, Channel):
        raise ValueError(f"channel={channel!r} must be a js.strings.Channel, or None to estimate it.")
    if module_for(channel) is not np:
        raise ValueError("channel is traced, but this call runs on the host; call it outside jit and grad.")
    if isinstance(channel, ContextChannel):
        return channel._events(from_rows([], alphabet), np.float64)
    return softened([check_rate(name, getattr(channel, name)) for name in RATES], len(alphabet))


def as_channel(events: Events, rates: np.ndarray, alphabet: Alphabet) -> Channel:
    a, b, c = rates.tolist()
    return ContextChannel(a, b, c, events, alphabet) if events.num_states > 1 else Channel(a, b, c)


def rates_of(channel: Channel) -> np.ndarray:
    return np.array([float(getattr(channel, name)) for name in RATES])
