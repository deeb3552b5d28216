"""Reads from files, all at once or cluster by cluster."""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from jaxsketch._internal._choices import DEFAULT_MAX_BYTES
from jaxsketch.io._errors import FileFormatError, counted, quote, reading, warn
from jaxsketch.io._limits import check_bytes, check_limit
from jaxsketch.io._source import opened
from jaxsketch.io._text import stream_lines
from jaxsketch.io.reads._groups import read_groups
from jaxsketch.io.reads._layouts import LONGEST_READ, Item, items
from jaxsketch.strings._ragged import RaggedReads, as_ragged, joined
from jaxsketch.strings._reads import (
    AMBIGUOUS_BASES,
    LIKE_A_READ,
    MOST_COUNT,
    USUAL_ALPHABETS,
    Reads,
    check_alphabet,
    encode,
    is_nucleic,
    symbol_codes,
)

_SAMPLE_READS, _SAMPLE_SYMBOLS = 1000, 2**20
# So much text takes no time, whatever the limit.
_FREE_BYTES = 2**20
# Each symbol is held as text, as a code point and as a number at once.
_BYTES_PER_SYMBOL, _BYTES_PER_READ = 20, 64
# What a pool takes: symbols and qualities twice over, and each read's sketch, label and name.
_PILED_SYMBOL, _PILED_READ, _SYMBOLS_AT_ONCE = 4, 400, 2**20
_PADDED_SYMBOL = 6
_NO_QUALITY = re.compile("[^!-~]")
_MATES = re.compile(r"(\S*[/._:-][Rr]?)(?:1(;\S*)? \1(?:2|3)|2(;\S*)? \1(?:1))(?:;\S*)?")


class NoReadsError(FileFormatError):
    pass


def pool_bytes(num_reads: int, num_symbols: int) -> int:
    return _PILED_SYMBOL * num_symbols + _PILED_READ * num_reads


def read_sequences(
    path: str | os.PathLike[str],
    alphabet: str | None = None,
    *,
    counts: bool = True,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Reads:
    """All reads of a FASTA or FASTQ file, or of one with a read on each line. Clusters are pooled.

    Compression, the encoding and the layout are known by the content. Qualities are kept, and names left
    out. N and the other ambiguous bases are unknown symbols.

    Args:
        path: The file.
        alphabet: The symbols. It is needed unless they are 01, ACGT or ACGU.
        counts: Whether `;size=N` in a header makes the read stand for N equal ones.
        max_bytes: Reads that need more memory are refused.

    Raises:
        FileFormatError: With the line and the cause.
    """
    (reads,) = _batches(path, alphabet, check_limit(max_bytes), False, counts)
    return reads


def read_clusters(
    path: str | os.PathLike[str],
    alphabet: str | None = None,
    *,
    clusters: str | os.PathLike[str] | None = None,
    counts: bool = True,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Iterator[Reads]:
    """The clusters of a file, one at a time. A line that starts with = opens each, and it may be empty.

    If reads come before the first such line, the lines close clusters instead. A file without one is a single
    cluster. The rest is as for `read_sequences`, but `max_bytes` is for each cluster.

    Args:
        clusters: Another file, which gives the cluster of each read by its name: a table, CD-HIT's .clstr or
            VSEARCH's .uc. The clusters come in its order, and all reads are held.
    """
    if clusters is not None:
        return read_named_clusters(path, clusters, alphabet, max_bytes, counts)[1]
    return _batches(path, alphabet, check_limit(max_bytes), True, counts)


def read_pairs(
    forward: str | os.PathLike[str],
    reverse: str | os.PathLike[str],
    alphabet: str | None = None,
    *,
    counts: bool = True,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> tuple[Reads, Reads]:
    """The two files of paired-end reads, for `js.strings.recover` or `js.strings.merge_pairs`.

    They must have the same names in the same order, but for an ending such as `/1` and `/2`. The rest is as
    for `read_sequences`.
    """
    first, second = read_mates(forward, reverse, alphabet, max_bytes, counts)
    with reading(forward):
        needed = sum(_PADDED_SYMBOL * len(own) * int(own.lengths.max()) for own in (first, second))
        check_bytes(needed, max_bytes, f"holding {counted(len(first), 'pair')}", None)
    return first.as_reads(), second.as_reads()


def read_mates(
    forward: str | os.PathLike[str],
    reverse: str | os.PathLike[str],
    alphabet: str | None,
    max_bytes: int,
    counts: bool,
    names: list[str] | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> tuple[RaggedReads, RaggedReads]:
    """`names` gets those of the forward reads."""
    own: list[str] = []
    mates: list[str] = []
    first = read_ragged(forward, alphabet, max_bytes, counts, own, advance)
    second = read_ragged(reverse, str(first.alphabet), max_bytes, counts, mates, advance)
    with reading(reverse):
        other = quote(os.path.basename(os.fsdecode(forward)))
        if os.path.isfile(forward) and os.path.samefile(forward, reverse):
            raise FileFormatError("this is the file of the forward reads too; give that of their mates")
        if len(first) != len(second):
            cause = f"there are {counted(len(second), 'read')} here, but {len(first):,} in {other}"
            raise FileFormatError(f"{cause}; paired files need the same reads in the same order")
        for number, (a, b) in enumerate(zip(own, mates, strict=True), 1):
            if a != b and not _MATES.fullmatch(f"{a} {b}"):
                cause = f"read {number:,} is called {quote(b[-40:])} here, but {quote(a[-40:])} in {other}"
                raise FileFormatError(f"{cause}; paired files need the same reads in the same order")
    if names is not None:
        names += own
    return first, second


def read_named_clusters(
    path: str | os.PathLike[str],
    clusters: str | os.PathLike[str],
    alphabet: str | None,
    max_bytes: int,
    counts: bool,
) -> tuple[list[str], Iterator[Reads]]:
    names: list[str] = []
    ragged = read_ragged(path, alphabet, max_bytes, counts, names)
    groups = read_groups(os.fsdecode(clusters), names, max_bytes)
    return list(groups), (ragged.taken(np.array(own)).as_reads() for own in groups.values())


def read_ragged(
    path: str | os.PathLike[str],
    alphabet: str | None,
    max_bytes: int,
    counts: bool = True,
    names: list[str] | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> RaggedReads:
    """All reads, in far less memory than `Reads` take. `names` gets each one's name, or else its number."""
    parts: list[RaggedReads] = []
    part: list[Item] = []
    width = count = needed = 0
    with _opened(path, alphabet, check_limit(max_bytes), False) as (found, alphabet):
        for item in found:
            if item.text is None:
                continue
            if (len(part) + 1) * (width := max(width, len(item.text))) > _SYMBOLS_AT_ONCE and part:
                parts.append(as_ragged([_encoded(part, alphabet, counts)]))
                check_bytes(needed, max_bytes, f"working on {counted(count, 'read')}", item.line)
                advance(len(part))
                part, width = [], len(item.text)
            part.append(item)
            count, needed = count + 1, needed + pool_bytes(1, len(item.text))
            if names is not None:
                names.append(item.name or str(count))
        if not part:
            raise NoReadsError("there are no reads in this file")
        check_bytes(needed, max_bytes, f"working on {counted(count, 'read')}", part[-1].line)
        return joined([*parts, as_ragged([_encoded(part, alphabet, counts)])])


@contextlib.contextmanager
def _opened(
    path: str | os.PathLike[str], alphabet: str | None, max_bytes: int, is_clustered: bool
) -> Iterator[tuple[Iterator[Item], str]]:
    """The checked items, and their alphabet."""
    if alphabet is not None and not isinstance(alphabet := check_alphabet(alphabet), str):  # type: ignore[assignment]
        raise ValueError(f"alphabet={alphabet!r} must be made of single characters, to be read from a file.")
    with reading(path) as name, opened(name) as (stream, _):
        found = _bounded(stream, alphabet or "", max_bytes, is_clustered)
        sample = _sample(found)
        alphabet = alphabet or _usual_alphabet(sample)
        yield (
            _checked(name, itertools.chain(_without_titles(name, sample, alphabet), found), alphabet),
            alphabet,
        )


def _encoded(part: list[Item], alphabet: str, has_counts: bool) -> Reads:
    qualities = [item.qualities for item in part]
    counts = list(map(_count, part)) if has_counts and any(item.size is not None for item in part) else None
    return encode(
        [item.text or "" for item in part],
        alphabet,
        qualities=qualities if any(qualities) else None,
        counts=counts,
    )


def _count(item: Item) -> int:
    text = "1" if item.size is None else item.size
    if not (text.isdecimal() and len(text) < 20 and 1 <= int(text) <= MOST_COUNT):
        cause = f"the size {quote(text)} is not a count from 1 to {MOST_COUNT:,}"
        raise FileFormatError(cause, item.line, ("counts", False))
    return int(text)


def _batches(
    path: str | os.PathLike[str], alphabet: str | None, max_bytes: int, is_clustered: bool, counts: bool
) -> Iterator[Reads]:
    with _opened(path, alphabet, max_bytes, is_clustered) as (found, alphabet):
        part: list[Item] = []
        width, is_opened, nothing = 0, None, encode([], alphabet)
        for item in found:
            if item.text is not None:
                part.append(item)
                width = max(width, len(item.text))
                needed = len(part) * (_BYTES_PER_SYMBOL * width + _BYTES_PER_READ)
                if needed > max_bytes:
                    subject = f"holding {counted(len(part), 'read')} of up to {width:,}"
                    check_bytes(needed, max_bytes, subject, item.line)
            elif is_clustered and is_opened is not None:
                yield _encoded(part, alphabet, counts) if part else nothing
                part, width = [], 0
            is_opened = item.text is None if is_opened is None else is_opened
        if is_opened is None or not (part or is_clustered):
            raise FileFormatError("there are no reads in this file")
        if part or is_opened:
            yield _encoded(part, alphabet, counts)


def _bounded(stream: IO[bytes], alphabet: str, max_bytes: int, is_clustered: bool) -> Iterator[Item]:
    """The text of all items, or of one cluster, must be within the limit, whether or not it holds reads."""
    spent: int | None = None if is_clustered else 0

    def count(size: int, line: int) -> None:
        nonlocal spent
        # A chunk in which a cluster began is not all its own.
        spent = 0 if spent is None else spent + size
        if spent > _FREE_BYTES:
            check_bytes(
                spent, max_bytes, f"the text of this {'cluster' if is_clustered else 'file'} so far", line
            )

    for item in items(stream_lines(stream, LONGEST_READ, count), alphabet):
        spent = None if is_clustered and item.text is None else spent
        yield item


def _sample(found: Iterator[Item]) -> list[Item]:
    sample, reads, symbols = [], 0, 0
    for item in found:
        sample.append(item)
        reads, symbols = reads + bool(item.text), symbols + len(item.text or "?")
        if reads == _SAMPLE_READS or symbols > _SAMPLE_SYMBOLS:
            break
    return sample


def _share(text: str, alphabet: str) -> float:
    return sum(map(text.count, symbol_codes(alphabet))) / len(text)


def _usual_alphabet(sample: list[Item]) -> str:
    """The one that most reads fit."""
    reads = [item for item in sample if item.text]
    shares = {alphabet: [_share(item.text or "", alphabet) for item in reads] for alphabet in USUAL_ALPHABETS}
    best = max(sorted(shares, key=len, reverse=True), key=lambda alphabet: sum(shares[alphabet]))
    if reads and sum(share >= LIKE_A_READ for share in shares[best]) < len(reads) / 2:
        line, text, *_ = reads[len(reads) // 2]
        raise FileFormatError(
            f"{quote(text or '')} is not a read of DNA, RNA or bits", line, ("alphabet", "SYMBOLS")
        )
    return best


def _without_titles(path: str, sample: list[Item], alphabet: str) -> list[Item]:
    for start, (_, text, is_bare, *_) in enumerate(sample):
        if not is_bare or _share(text or "", alphabet) >= LIKE_A_READ:
            if start:
                warn(
                    path, sample[0].line, f"{quote(sample[0].text or '')} is taken for a title, and left out"
                )
            return sample[start:]
    return sample


def _checked(path: str, found: Iterator[Item], alphabet: str) -> Iterator[Item]:
    ambiguous = AMBIGUOUS_BASES * is_nucleic(alphabet)
    foreign = re.compile(f"[^{re.escape(''.join(symbol_codes(alphabet)))}]")
    unknown = str.maketrans(dict.fromkeys(ambiguous, "?"))
    has_warned = False
    for item in found:
        if item.qualities and _NO_QUALITY.search(item.qualities):
            if not has_warned:
                warn(path, item.line, "qualities that are not all from ! to ~ are left out")
            item, has_warned = item._replace(qualities=None), True
        if item.text and foreign.search(item.text):
            text, item = item.text, item._replace(text=item.text.translate(unknown))
            if match := foreign.search(item.text or ""):
                cause = f"symbol {match.start() + 1:,} of the read {quote(text)} is {quote(match[0])}"
                raise FileFormatError(f"{cause}, which is not in the alphabet {alphabet}", item.line)
        yield item
