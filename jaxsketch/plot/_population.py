"""The strings of a population, and their weights."""

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsketch._internal._public import public
from jaxsketch.plot._axes import as_axes, check_concrete, pyplot
from jaxsketch.strings import Population, Reads
from jaxsketch.strings._population import check_population
from jaxsketch.strings._reads import check_same_alphabet, to_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LETTERS = 48
_MOST_SYMBOLS = 20


@public
def population(found: Population, truth: Population | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A row of coloured symbols for each string, the heaviest first, beside a bar for its weight.

    Soft strings show their likeliest symbols, paler where they are unsure. With `truth`, a black mark gives
    each string's true weight, and true strings that were missed come last, with no bar.

    Args:
        found: A `Population`, as from `js.strings.recover`.
        truth: Another, over the same alphabet.
        ax: Where to draw. The strings and the bars are its two `child_axes`.
    """
    check_concrete(found, truth)
    strings, sureness, weights = _hardened(found, "found", truth)
    order = np.argsort(-weights, kind="stable")
    rows = list(zip(to_rows(strings[order]), sureness[order], weights[order], strict=True))
    true_weights: dict[tuple[int, ...], float] = collections.defaultdict(float)
    if truth is not None:
        true_strings, _, shares = _hardened(truth, "truth", found)
        check_same_alphabet(strings, true_strings)
        for row, share in zip(to_rows(true_strings), shares, strict=True):
            true_weights[tuple(row)] += share
        seen = {tuple(row) for row, _, _ in rows}
        rows += [(np.array(row, int), np.ones(len(row)), 0.0) for row in true_weights if row not in seen]

    ax = as_axes(ax, (9, 1.3 + 0.3 * min(len(rows), 30)))
    ax.set_axis_off()
    grid, bars = ax.inset_axes((0, 0, 0.76, 1)), ax.inset_axes((0.79, 0, 0.21, 1))
    _draw_strings(grid, [row[:2] for row in rows], strings.alphabet)
    places = np.arange(len(rows))
    bars.barh(places, [row[2] for row in rows], 0.7, label="found")
    if truth is not None:
        marks = [true_weights.get(tuple(row[0]), 0.0) for row in rows]
        bars.vlines(marks, places - 0.45, places + 0.45, "black", label="true", clip_on=False)
        bars.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0, handlelength=1
        )
    bars.set(xlabel="weight", ylim=grid.get_ylim(), yticks=[])
    return ax


def _hardened(population: Any, name: str, other: Any) -> tuple[Reads, np.ndarray, np.ndarray]:
    """The strings, how sure each symbol is, and the weights. Soft strings borrow the alphabet of `other`."""
    strings, weights = jax.device_get(check_population(population, name))
    if isinstance(strings, Reads):
        return strings, np.ones(strings.symbols.shape), weights
    count, length, size = strings.shape
    alphabet = getattr(getattr(other, "strings", None), "alphabet", ())
    alphabet = alphabet if len(alphabet) == size else tuple(range(size))
    sureness = (strings.max(axis=2) * size - 1) / (size - 1)
    return Reads(strings.argmax(axis=2), np.full(count, length), alphabet), sureness.clip(0, 1), weights


def _draw_strings(ax: "Axes", rows: list[tuple[np.ndarray, np.ndarray]], alphabet: Sequence[Any]) -> None:
    from matplotlib.patches import Patch

    # The pale half of this map comes first, so that letters can be read on it. An unknown symbol is −1.
    tab = pyplot().get_cmap("tab20")(np.r_[1:20:2, 0:20:2])
    colors = np.vstack([tab[np.arange(len(alphabet)) % _MOST_SYMBOLS], [1, 1, 1, 1]])
    width, names = max(1, *(len(row) for row, _ in rows)), [*map(str, alphabet), "?"]
    has_letters = max(width, len(rows)) <= _MOST_LETTERS and max(map(len, names)) == 1
    image = np.zeros((len(rows), width, 4))
    for i, (row, sureness) in enumerate(rows):
        image[i, : len(row)] = colors[row]
        image[i, : len(row), 3] = sureness[: len(row)]
        for j, symbol in enumerate(row if has_letters else ()):
            ax.text(j, i, names[symbol], ha="center", va="center", fontsize="small", parse_math=False)
    ax.imshow(image, aspect="auto", interpolation="nearest")
    ax.hlines(np.arange(1, len(rows)) - 0.5, -0.5, width - 0.5, "white", linewidth=min(3, 60 / len(rows)))
    ax.set(xlabel="position", yticks=[])
    ax.locator_params(axis="x", integer=True)
    if not has_letters and len(alphabet) <= _MOST_SYMBOLS:
        patches = [Patch(color=color) for color in colors[:-1]]
        legend = ax.legend(
            patches,
            names[:-1],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=10,
            frameon=False,
            borderpad=0,
            handlelength=1,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
