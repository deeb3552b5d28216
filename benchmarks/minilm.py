"""The curvature of a pretrained transformer, sentence-transformers/all-MiniLM-L6-v2, from Hugging Face."""

import itertools
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsketch as js
from benchmarks.harness import Result, time_together, timed
from benchmarks.isolated import in_own_process, peak_gigabytes

MODEL, LAYERS, HEADS = "sentence-transformers/all-MiniLM-L6-v2", 6, 12
PRODUCTS, TOKENS = 24, 32
MOST_GIGABYTES, MOST_RATIO = 2.5, 1.15

# Each with its count of products, and a summary.
CALLS: dict[str, Callable[[Array, Any], tuple[Any, Any]]] = {
    "trace": lambda key, H: ((e := js.trace(key, H, PRODUCTS)).num_matvecs, (e.value, e.stderr)),
    "layer traces": lambda key, H: (
        (e := js.spectral.layer_traces(key, H, PRODUCTS)).num_matvecs,
        sum(jax.tree.leaves(e.value)),
    ),
    "top eigenvalue": lambda key, H: (
        (e := js.spectral.eigenpairs(key, H, PRODUCTS)).num_matvecs,
        (e.values[0], e.residuals[0]),
    ),
    "density": lambda key, H: (PRODUCTS, js.spectral.density(key, H, PRODUCTS).bounds),
}


def load() -> tuple[dict[str, Array], tuple[Array, Array]]:
    """The published weights, and eight questions followed by their answers, as tokens with a mask."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    weights = load_file(hf_hub_download(MODEL, "model.safetensors"))
    params = {
        name: jnp.asarray(w) for name, w in weights.items() if "pooler" not in name and w.dtype.kind == "f"
    }
    vocabulary = Path(hf_hub_download(MODEL, "vocab.txt")).read_text("utf-8").split("\n")
    topics = list(itertools.product(("ferry", "night train"), ("leaves", "arrives"), ("Monday", "Sunday")))
    questions = [f"Can you tell me when the {a} usually {b} if I travel on a {c}?" for a, b, c in topics]
    answers = [
        f"On {c}s the {a} {b} at a quarter past {i + 2}, in summer and in winter."
        for i, (a, b, c) in enumerate(topics)
    ]
    # Each of these words is one token.
    words = [["[CLS]", *re.findall(r"\w+|\S", text.lower()), "[SEP]"] for text in questions + answers]
    tokens = jnp.array([[*map(vocabulary.index, row), *[0] * (TOKENS - len(row))] for row in words])
    return params, (tokens, tokens > 0)


def embed(params: dict[str, Array], tokens: Array, mask: Array) -> Array:
    """BERT's encoder, with the mean over the tokens scaled to unit length."""

    def dense(name: str, x: Array) -> Array:
        return x @ params[f"{name}.weight"].T + params[f"{name}.bias"]

    def normed(name: str, x: Array) -> Array:
        x = (x - x.mean(-1, keepdims=True)) * jax.lax.rsqrt(x.var(-1, keepdims=True) + 1e-12)
        return x * params[f"{name}.LayerNorm.weight"] + params[f"{name}.LayerNorm.bias"]

    words, places, kinds = (
        params[f"embeddings.{k}_embeddings.weight"] for k in ("word", "position", "token_type")
    )
    x = normed("embeddings", words[tokens] + places[: tokens.shape[1]] + kinds[0])
    for at in (f"encoder.layer.{i}" for i in range(LAYERS)):
        heads = (dense(f"{at}.attention.self.{part}", x) for part in ("query", "key", "value"))
        q, k, v = (h.reshape(*x.shape[:2], HEADS, -1) for h in heads)
        mixed = jax.nn.dot_product_attention(q, k, v, mask=mask[:, None, None]).reshape(x.shape)
        x = normed(f"{at}.attention.output", x + dense(f"{at}.attention.output.dense", mixed))
        hidden = jax.nn.gelu(dense(f"{at}.intermediate.dense", x), approximate=False)
        x = normed(f"{at}.output", x + dense(f"{at}.output.dense", hidden))
    pooled = jnp.sum(x * mask[..., None], axis=1)
    return pooled / jnp.linalg.norm(pooled, axis=1, keepdims=True)


def loss(params: dict[str, Array], batch: tuple[Array, Array]) -> Array:
    """The contrastive loss of the model's training: each question is to choose its own answer."""
    questions, answers = jnp.split(embed(params, *batch), 2)
    return -jnp.mean(jnp.diagonal(jax.nn.log_softmax(20 * questions @ answers.T)))


@jax.jit
def by_hand(params: Any, batch: Any, v: Any) -> Any:
    return jax.jvp(jax.grad(lambda p: loss(p, batch)), (params,), (v,))[1]


def _call(seed: int, name: str) -> tuple[float, float, float, float, Any]:
    params, batch = load()
    H, key = js.operators.hessian(loss, params, batch), jax.random.key(seed)
    (count, summary), first = timed(CALLS[name], key, H)
    peak, hand = peak_gigabytes(), {"hand": lambda: by_hand(params, batch, params)}
    before, warm = time_together(hand, 4)["hand"].rounds, timed(CALLS[name], key, H)[1]
    each = float(np.median(before + time_together(hand, 4, {"hand": 0})["hand"].rounds))
    return peak, first, warm, warm / int(count) / each, np.round(np.asarray(summary, float), 3).tolist()


def _product(seed: int) -> tuple[float, float]:
    params, batch = load()
    H = js.operators.hessian(loss, params, batch)
    calls = {"ours": lambda: H @ params, "hand": lambda: by_hand(params, batch, params)}
    times = time_together(calls, 9)
    ours, hand = (np.concatenate([np.ravel(x) for x in call().values()]) for call in calls.values())
    ratio = float(np.median(np.divide(times["ours"].rounds, times["hand"].rounds)))
    return ratio, float(np.linalg.norm(ours - hand) / np.linalg.norm(hand))


def curvature(arguments: Namespace) -> Iterator[Result]:
    """A Hessian of 22.6 million parameters on 512 tokens, each call in a new process with default options."""
    ratio, error = in_own_process(arguments, _product)
    wanted = f"at most {MOST_RATIO}x by hand"
    yield Result(
        "H @ v", f"{ratio:.2f}x, differing by {error:.0e}", wanted, ratio <= MOST_RATIO and error < 1e-3
    )
    for name in CALLS:
        peak, first, warm, ratio, summary = in_own_process(arguments, _call, name)
        measured = f"{peak:.2f} GB for the process; gives {summary}"
        yield Result(f"{name}, memory", measured, f"under {MOST_GIGABYTES} GB", peak < MOST_GIGABYTES)
        measured = f"{ratio:.2f}x; {warm:.0f} s warm and {first:.0f} s cold"
        yield Result(f"{name}, time of a product", measured, wanted, ratio <= MOST_RATIO)
