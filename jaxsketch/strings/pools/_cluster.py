"""Raw reads into clusters: the public call, and the driver that it shares with `recover`."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsketch._internal._checks import check_key
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.search import check_on_host
from jaxsketch.strings._ragged import as_ragged
from jaxsketch.strings._reads import Reads, check_both_directions, on_host
from jaxsketch.strings.alignment._scorer import check_length, check_size
from jaxsketch.strings.alignment._smith_waterman import LONGEST
from jaxsketch.strings.channels._channel import Channel, check_channel
from jaxsketch.strings.pools._dark import poly_g_tails, without_tails
from jaxsketch.strings.pools._distinct import Distinct, dereplicated
from jaxsketch.strings.pools._link import Families, link
from jaxsketch.strings.pools._pool import Pool, Splitter
from jaxsketch.strings.strands._placement import Placer
from jaxsketch.strings.strands._primers import as_primers
from jaxsketch.strings.strands._strands import Finder

# A poly-G tail has so many bases; and so many where no other reads show whether it is the strand's own. A
# read that is mostly dark needs so many before it.
_SHORTEST_TAIL, _SURELY_DARK, _SHORTEST_LIT = 5, 12, 30


@pytree
class Clustering:
    """The cluster of each read. It is a pytree of NumPy arrays.

    Attributes:
        labels: (num_reads,), with 0 for the largest cluster, and −1 for a read that is empty or too long.
        is_reversed: (num_reads,), whether a read is the reverse complement of its cluster's strand.
    """

    labels: Any
    is_reversed: Any

    @property
    def num_clusters(self) -> int:
        return int(np.max(self.labels, initial=-1)) + 1

    @public
    def split(self, reads: Reads) -> list[Reads]:
        """The reads of each cluster, oriented alike, as `consensus` takes them."""
        if len(reads := on_host(reads)) != len(self.labels):
            raise ValueError(
                f"reads has {len(reads):,} strings; pass the {len(self.labels):,} that were clustered."
            )
        ragged, order = as_ragged([reads]), np.argsort(self.labels, kind="stable")
        parts = np.split(order, np.searchsorted(self.labels[order], np.arange(self.num_clusters)))[1:]
        return [ragged.taken(own, self.is_reversed[own]).as_reads() for own in parts]

    def __repr__(self) -> str:
        return f"Clustering(labels={self.labels!r})"


@public
def cluster(
    key: Array,
    reads: Reads,
    length: int | None = None,
    *,
    both_directions: bool | None = None,
    primers: Sequence[str] | None = None,
    progress: bool = False,
) -> Clustering:
    """Sort raw reads by the strand that they are copies of, in near-linear time.

    Reads that share a MinHash value of their k-mers are aligned, and joined if they agree as well as is
    usual. Each family is split into the strands that its reads show, by penalised likelihood. Strands that
    differ by a single edit stay together; `recover` tells those apart too. No guarantee holds. This is a
    host driver: it cannot run under `jit` or `vmap`.

    Args:
        key: A JAX random key.
        reads: Of 30 symbols or more, with up to about 10% of errors. They may be fragments or have flanks.
        length: The length of every strand, if it is known.
        both_directions: Whether a read may be the reverse complement of its strand. By default it may, for
            DNA and RNA.
        primers: The forward and the reverse primer, or the first alone. Only what lies between them counts.
        progress: Show a progress bar.

    Examples:
        >>> import jax, jaxsketch as js
        >>> first, second = "GATTACAGGCTTACCGATAGCATGCCAGTTGA", "CCTGAGTTCAAGGCTATGCCTAGATTGACGGA"
        >>> reads = js.strings.encode([first, second, first[:9] + first[10:], second, second])
        >>> js.strings.cluster(jax.random.key(0), reads).labels.tolist()
        [1, 0, 1, 0, 0]
    """
    check_on_host(check_key(key))
    ragged = as_ragged([on_host(reads)])
    with progress_bar(progress) as bar:
        is_two_way = check_both_directions(both_directions, ragged.alphabet)
        job = PoolJob(key, dereplicated(ragged), length, None, is_two_way, primers, bar)
        found = job.strands(job.families(), fewest_edits=2, keeps_doubtful=True)
    # A read that fits no strand is a cluster of its own, with those that equal it.
    alone = job.kept[found.labels[job.kept] < 0]
    found.labels[alone] = len(found.strands) + np.arange(len(alone))
    return Clustering(found.labels[job.distinct.numbers], found.is_reversed[job.distinct.numbers])


@contextlib.contextmanager
def progress_bar(is_wanted: bool) -> Iterator[Any]:
    from tqdm import tqdm

    with tqdm(disable=not is_wanted, leave=False, smoothing=0, unit=" reads", unit_scale=True) as bar:
        yield bar


class PoolJob:
    """`ragged` has those of the `distinct` reads that are `kept`, oriented and cut by their primers."""

    def __init__(
        self,
        key: Array,
        distinct: Distinct,
        length: int | None,
        channel: Channel | None,
        is_two_way: bool,
        primers: Sequence[str] | None,
        bar: Any,
    ) -> None:
        self.distinct, ragged = distinct, distinct.ragged
        check_size(len(ragged.alphabet))
        if channel is not None:
            check_channel(channel, ragged.alphabet)
        placer = Placer(None if length is None else check_length(length), is_two_way)
        self.finder, tails = Finder(placer, channel, distinct.unmerged), poly_g_tails(ragged, _SHORTEST_TAIL)
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(check_key(key))))
        self.bar, self.is_reversed = bar, np.zeros(len(ragged), bool)
        if primers is not None:
            self._stage("primers", None)
            ragged, self.is_reversed = as_primers(primers, ragged.alphabet).trimmed(
                without_tails(ragged, tails * (tails >= _SURELY_DARK))
            )
            tails = 0 * tails
        if not (has_symbols := ragged.known() > 0).any():
            raise ValueError(
                f"There is nothing to recover: none of the {len(distinct.numbers)} reads has a known symbol."
            )
        if (usual := int(np.median(ragged.lengths[has_symbols]))) >= LONGEST:
            check_length(usual, "The reads' length")
        is_kept = has_symbols & (ragged.lengths < LONGEST)
        is_lit = ragged.lengths - tails >= np.minimum(tails, _SHORTEST_LIT)
        self.kept = np.flatnonzero(is_kept & (is_lit | ~(is_kept & is_lit).any()))
        self.tails = (tails * is_lit)[self.kept]
        self.ragged = ragged if len(self.kept) == len(ragged) else ragged.taken(self.kept)

    def families(self) -> Families:
        self._stage("clustering", len(self.ragged))
        return link(
            without_tails(self.ragged, self.tails),
            self.finder.placer.is_two_way,
            self.rng,
            advance=self._advance,
        )

    def strands(self, families: Families, fewest_edits: int, keeps_doubtful: bool) -> Pool:
        """With a label and a direction for every distinct read."""
        self._stage("finding strands", len(self.ragged))
        found = Splitter(
            self.ragged, self.tails, self.finder, self.rng, self._advance, fewest_edits, keeps_doubtful
        )(families)
        labels, is_reversed = np.full(len(self.is_reversed), -1, np.int32), self.is_reversed.copy()
        labels[self.kept] = found.labels
        is_reversed[self.kept] ^= found.is_reversed & (found.labels >= 0)
        return found._replace(labels=labels, is_reversed=is_reversed)

    def _stage(self, name: str, total: int | None) -> None:
        self.bar.set_description(name, refresh=False)
        self.bar.total = total
        self.bar.reset()

    def _advance(self, count: float) -> None:
        """A negative count is work that has come to light."""
        self.bar.total -= min(count, 0)
        self.bar.update(max(count, 0))
