"""Strings of unequal length as padded arrays, and the way to and from text."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsketch._internal._checks import check_count, is_array, is_traced, module_for, readable
from jaxsketch._internal._precision import warn_caller
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static

Alphabet = str | tuple[Hashable, ...]

UNKNOWN = -1
_FOREIGN = -2
MOST_QUALITY, MOST_COUNT = 93, 2**31 - 1
USUAL_ALPHABETS = ("01", "ACGT", "ACGU")
AMBIGUOUS_BASES = "RYKMSWBDHVrykmswbdhv"
# Text with a smaller share of the alphabet's symbols is not a read.
LIKE_A_READ = 0.8


@pytree
class Reads:
    """A batch of strings over one alphabet. It is a pytree, and can be indexed like a NumPy vector.

    Attributes:
        symbols: (num_reads, width) integers: places in the alphabet, or −1 for a symbol that is not known.
            Whatever lies past a string's length is ignored.
        lengths: (num_reads,) integers.
        alphabet: A string of different characters, or a tuple of different tokens.
        qualities: None, or Phred scores in the shape of `symbols`, with −1 for none. `consensus`, `recover`
            and `cluster` use them.
        counts: None, or (num_reads,) integers of 1 or more: how many equal reads each stands for. Calls that
            pool reads honour them; those with a result for each string do not need them.
    """

    symbols: Any
    lengths: Any
    alphabet: Alphabet = static(default="01")
    qualities: Any = None
    counts: Any = None

    @property
    def alphabet_size(self) -> int:
        return len(self.alphabet)

    @property
    def width(self) -> int:
        return self.symbols.shape[-1]

    def __len__(self) -> int:
        return len(self.lengths)

    @public
    def __getitem__(self, index: Any) -> "Reads":
        """The chosen strings. An integer gives a batch of one."""
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"index {index} lies outside these {len(self)} reads.")
        lib = module_for(self, index)
        if not isinstance(index, slice):
            index = lib.atleast_1d(lib.asarray(index))
            index = index if index.size else index.astype(np.int32)
        scores = (
            lib.asarray(self.qualities)[index] if np.shape(self.qualities) == np.shape(self.symbols) else None
        )
        counts = None if self.counts is None else lib.asarray(self.counts)[index]
        return Reads(
            lib.asarray(self.symbols)[index], lib.asarray(self.lengths)[index], self.alphabet, scores, counts
        )

    def __repr__(self) -> str:
        return f"Reads(shape={getattr(self.symbols, 'shape', None)}, alphabet={self.alphabet!r})"


@public
def encode(
    strings: Iterable[Sequence[Any]],
    alphabet: Sequence[Hashable] | None = None,
    *,
    width: int | None = None,
    qualities: Iterable[str | Sequence[int] | None] | None = None,
    counts: Iterable[int] | None = None,
) -> Reads:
    """Turn strings into `Reads`, held in NumPy arrays. This runs on the host.

    Letters of the other case count as those of the alphabet. "?" is a symbol that is not known, and so with
    DNA or RNA are "N" and the other IUPAC codes. Line ends are dropped. An alphabet that has them keeps them.

    Args:
        strings: Text, or sequences of tokens.
        alphabet: The symbols, in the order that decks use. By default "01", "ACGT" or "ACGU" if that fits,
            and otherwise the symbols that occur, sorted.
        width: Pad to this width, so that batches share compiled programs. By default the longest string's.
        qualities: For each string its line of a FASTQ file, or its Phred scores, or None.
        counts: How many equal reads each string stands for, if they are dereplicated.

    Examples:
        >>> import jaxsketch as js
        >>> reads = js.strings.encode(["GATTACA", "catn"])
        >>> reads.alphabet, reads.lengths.tolist(), js.strings.decode(reads)
        ('ACGT', [7, 4], ['GATTACA', 'CATN'])
    """
    if isinstance(strings, str | bytes):
        raise ValueError("strings is a single string; pass a list of them, such as [text].")
    if hasattr(strings, "columns"):
        # To iterate over a table gives the names of its columns.
        table = np.asarray(strings)
        strings = table[:, 0] if table.shape[1:] == (1,) and table.dtype.kind in "OU" else table
    ends = "".join(end for end in "\r\n" if not isinstance(alphabet, str | Sequence) or end not in alphabet)
    rows = [row.decode("latin-1") if isinstance(row, bytes) else row for row in strings]
    rows = [row.rstrip(ends) if isinstance(row, str) else row for row in rows]
    if not all(hasattr(row, "__len__") for row in rows):
        raise ValueError("strings must hold text, or sequences of tokens.")
    is_text = all(isinstance(row, str) for row in rows)
    if is_text:
        points = np.frombuffer("".join(rows).encode("utf-32-le", "surrogatepass"), np.uint32)  # type: ignore[arg-type]
        present = np.bincount(points) > 0
        found: list[Any] = [chr(point) for point in np.flatnonzero(present)]
        places = (np.cumsum(present, dtype=np.int32) - 1)[points]
    else:
        seen: dict[Any, int] = {}
        tokens = itertools.chain.from_iterable(np.asarray(r).tolist() if is_array(r) else r for r in rows)
        places = np.array([seen.setdefault(token, len(seen)) for token in tokens], np.int32)
        found = list(seen)
    if alphabet is None:
        alphabet = _guess_alphabet(dict(zip(found, np.bincount(places).tolist(), strict=True)), is_text)
    alphabet = check_alphabet(alphabet)
    codes = dict.fromkeys(AMBIGUOUS_BASES * is_nucleic(alphabet), UNKNOWN) | symbol_codes(alphabet)
    flat = np.array([codes.get(symbol, _FOREIGN) for symbol in found], np.int32)[places]

    lengths = np.array([len(row) for row in rows], np.int32)
    longest = int(lengths.max(initial=0))
    if width is not None and check_count("width", width, 0) < longest:
        raise ValueError(f"width={width} is less than the longest string's {longest}.")
    symbols = np.zeros((len(rows), longest if width is None else width), np.int32)
    symbols[np.arange(symbols.shape[1]) < lengths[:, None]] = flat
    if (flat == _FOREIGN).any():
        row, place = np.argwhere(symbols == _FOREIGN)[0]
        raise ValueError(
            f"strings[{row}] has {rows[row][place]!r} at position {place}, which is not in "
            f"alphabet={alphabet!r}; pass an alphabet that has it."
        )
    reads = Reads(symbols, lengths, alphabet)
    if counts is not None:
        given = np.asarray(counts if is_array(counts) else list(counts))
        reads = dataclasses.replace(reads, counts=given if given.size else lengths[:0])
        reads = dataclasses.replace(check_reads(reads, "strings"), counts=given.astype(np.int32))
    return reads if qualities is None else dataclasses.replace(reads, qualities=_scores(qualities, reads))


def _scores(qualities: Iterable[str | Sequence[int] | None], reads: Reads) -> np.ndarray:
    rows, scores = list(qualities), np.full(reads.symbols.shape, UNKNOWN, np.int8)
    if len(rows) != len(reads):
        raise ValueError(f"qualities has {len(rows)} entries for {len(reads)} strings; give one for each.")
    for number, (row, length) in enumerate(zip(rows, reads.lengths.tolist(), strict=True)):
        if row is None:
            continue
        row = row.encode() if isinstance(row, str) else row
        is_text = isinstance(row, bytes)
        own = np.frombuffer(row.rstrip(b"\r\n"), np.uint8) - 33 if isinstance(row, bytes) else np.asarray(row)
        # Characters below ! have wrapped around.
        if own.shape != (length,) or own.max(initial=0) > MOST_QUALITY or not (is_text or (own >= 0).all()):
            raise ValueError(
                f"qualities[{number}] must have a score from 0 to {MOST_QUALITY}, or a character "
                f"from ! to ~, for each of the {length} symbols."
            )
        scores[number, :length] = own
    return scores


@public
def decode(reads: Reads) -> list[Any]:
    """The strings as text, or as tuples if the alphabet is one. This runs on the host."""
    if is_traced(check_reads(reads).symbols) or is_traced(reads.lengths):
        raise ValueError("decode gives Python strings; call it outside jax.jit and jax.vmap.")
    letters = [*reads.alphabet, "N" if is_nucleic(reads.alphabet) else "?"]
    symbols, lengths = np.asarray(reads.symbols), np.asarray(reads.lengths).tolist()
    if not isinstance(reads.alphabet, str):
        rows = zip(symbols.tolist(), lengths, strict=True)
        return [tuple(map(letters.__getitem__, row[:length])) for row, length in rows]
    points = np.array(list(map(ord, letters)), "<u4")[np.where(is_inside(reads), symbols, 0)]
    text, width = points.tobytes().decode("utf-32-le", "surrogatepass"), reads.width
    return [text[k * width : k * width + length] for k, length in enumerate(lengths)]


def _guess_alphabet(counts: dict[Any, int], is_text: bool) -> Alphabet:
    found = set(counts)
    if not is_text:
        return (0, 1) if found <= {0, 1} else tuple(sorted(found))
    is_near = False
    for alphabet in USUAL_ALPHABETS:
        codes = symbol_codes(alphabet)
        is_most = sum(counts.get(symbol, 0) for symbol in codes) >= LIKE_A_READ * sum(counts.values())
        if is_most and found <= {*codes, *AMBIGUOUS_BASES * is_nucleic(alphabet)}:
            return alphabet
        is_near |= is_most
    if is_near:
        # A gap or a modified base is one more symbol, but it does not make the case of the others matter.
        found = {symbol.upper() if symbol in "acgtu" and found & {*"ACGTU"} else symbol for symbol in found}
    return "".join(sorted(found))


def symbol_codes(alphabet: Alphabet) -> dict[Any, int]:
    """Every symbol that `encode` accepts, with its number."""
    codes = dict.fromkeys("?Nn" if is_nucleic(alphabet) else "?", UNKNOWN)
    if isinstance(alphabet, str):
        codes |= {symbol.swapcase(): place for place, symbol in enumerate(alphabet)}
    return codes | {symbol: place for place, symbol in enumerate(alphabet)}  # type: ignore[misc]


def is_nucleic(alphabet: Alphabet) -> bool:
    return isinstance(alphabet, str) and set(alphabet.upper()) in (set("ACGT"), set("ACGU"))


@functools.cache
def complements(alphabet: str) -> np.ndarray:
    """For DNA or RNA. The last entry is for a symbol that is not known."""
    letters = alphabet.upper().replace("U", "T")
    return np.array([*(letters.index("TGCA"["ACGT".index(base)]) for base in letters), UNKNOWN], np.int8)


def check_both_directions(both_directions: bool | None, alphabet: Alphabet, is_usual: bool = True) -> bool:
    has_complements = is_nucleic(alphabet) and len(alphabet) == 4
    if both_directions and not has_complements:
        raise ValueError(f"both_directions=True is for DNA or RNA, not for alphabet={alphabet!r}.")
    return has_complements and is_usual if both_directions is None else bool(both_directions)


def check_alphabet(alphabet: Any) -> Alphabet:
    if not isinstance(alphabet, str | Sequence):
        raise ValueError(f"alphabet={alphabet!r} must list the symbols, such as 'ACGT'.")
    if not 2 <= len(alphabet) == len(set(alphabet)):
        raise ValueError(f"alphabet={alphabet!r} needs two symbols or more, all different, such as 'ACGT'.")
    if all(isinstance(symbol, str) and len(symbol) == 1 for symbol in alphabet):
        return "".join(alphabet)
    return tuple(alphabet)


def check_reads(reads: Any, name: str = "reads") -> Reads:
    """Check the shapes, and the values too unless they are traced."""
    if not isinstance(reads, Reads):
        raise ValueError(f"{name} is of type {type(reads).__name__}; make Reads with js.strings.encode.")
    symbols, lengths = reads.symbols, reads.lengths
    if not all(is_array(a) and a.dtype.kind in "iu" for a in (symbols, lengths)):
        raise ValueError(f"The symbols and lengths of {name} must be arrays of integers.")
    if symbols.ndim != 2 or lengths.shape != symbols.shape[:1]:
        raise ValueError(
            f"{name} has symbols of shape {symbols.shape} and lengths of shape {lengths.shape}; they must be "
            "(num_reads, width) and (num_reads,)."
        )
    size = len(check_alphabet(reads.alphabet))
    if reads.counts is not None:
        _check_counts(reads.counts, len(lengths), name)
    if is_traced(symbols) or is_traced(lengths):
        return reads
    with jax.ensure_compile_time_eval():
        symbols, lengths = readable(symbols), readable(lengths)
        if lengths.min(initial=0) < 0 or lengths.max(initial=0) > reads.width:
            raise ValueError(
                f"{name} has a length outside 0 to its width of {reads.width}; use a larger width."
            )
        if symbols.min(initial=0) < UNKNOWN or symbols.max(initial=0) >= size:
            is_used = lengths[:, None] > np.arange(reads.width)
            if (is_used & ((symbols < UNKNOWN) | (symbols >= size))).any():
                raise ValueError(f"{name} has a symbol outside -1 to {size - 1}, for {reads.alphabet!r}.")
    return reads


def _check_counts(counts: Any, num_reads: int, name: str) -> None:
    if not is_array(counts) or counts.dtype.kind not in "iu" or counts.shape != (num_reads,):
        raise ValueError(f"The counts of {name} must be an array of {num_reads:,} integers, one for each.")
    with jax.ensure_compile_time_eval():
        if not is_traced(counts) and ((readable(counts) < 1) | (readable(counts) > MOST_COUNT)).any():
            raise ValueError(
                f"{name} has a count outside 1 to {MOST_COUNT:,}; leave out reads that have none."
            )


def check_same_alphabet(first: Reads, second: Reads) -> None:
    if first.alphabet != second.alphabet:
        raise ValueError(
            f"The alphabets {first.alphabet!r} and {second.alphabet!r} differ; encode all strings with one."
        )


def on_host(reads: Any, name: str = "reads") -> Reads:
    """Checked reads in NumPy arrays, without needless padding, for a host driver."""
    if module_for(check_reads(reads, name)) is not np:
        raise ValueError(f"{name} is traced, but this call runs on the host; call it outside jit and vmap.")
    lengths = np.asarray(reads.lengths, np.int32)
    width, scores = lengths.max(initial=0), reads.qualities
    if scores is not None and np.shape(scores) != reads.symbols.shape:
        warn_caller(f"The qualities of {name} lack the shape of its symbols, and are left out.", UserWarning)
        scores = None
    scores = None if scores is None else np.clip(np.asarray(scores)[:, :width], UNKNOWN, MOST_QUALITY)
    counts = None if reads.counts is None else np.asarray(reads.counts, np.int32)
    return Reads(np.asarray(reads.symbols, np.int32)[:, :width], lengths, reads.alphabet, scores, counts)


def counts_of(reads: Reads) -> np.ndarray:
    """On the host."""
    return np.ones(len(reads), np.int64) if reads.counts is None else np.asarray(reads.counts, np.int64)


def is_inside(reads: Reads) -> np.ndarray:
    """Which places of `symbols` are not padding, on the host."""
    return np.arange(reads.width) < np.asarray(reads.lengths)[:, None]


def from_rows(rows: Sequence[np.ndarray], alphabet: Alphabet) -> Reads:
    lengths = np.array([len(row) for row in rows], np.int32)
    symbols = np.zeros((len(rows), lengths.max(initial=0)), np.int32)
    for target, row in zip(symbols, rows, strict=True):
        target[: len(row)] = row
    return Reads(symbols, lengths, alphabet)


def to_rows(reads: Reads) -> list[np.ndarray]:
    return [row[:length] for row, length in zip(reads.symbols, reads.lengths.tolist(), strict=True)]
