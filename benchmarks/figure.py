"""Draw docs/trace_error.png: the error of four trace estimators, over 100 runs each."""

from pathlib import Path

import jax
import numpy as np

import jaxsketch as js


def main() -> None:
    n, budgets = 1000, [16, 32, 64, 128, 240]
    values, vectors = (
        np.arange(1.0, n + 1) ** -2,
        np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0],
    )
    A, keys = js.as_operator((vectors * values) @ vectors.T), jax.random.split(jax.random.key(0), 100)

    def runs(method: str, budget: int) -> js.Estimate:
        return jax.jit(lambda A: jax.lax.map(lambda key: js.trace(key, A, budget, method), keys))(A)

    ax = None
    for method in ("hutchinson", "hutch++", "xtrace", "auto"):
        estimates = [runs(method, budget) for budget in budgets]
        label = "auto, the default" if method == "auto" else method
        ax = js.plot.convergence(estimates, values.sum(), ax=ax, show_claimed=False, label=label)
    ax.set_title("js.trace on a matrix of side 1,000 with eigenvalues 1 / i²")
    ax.set_xticks(budgets, budgets)
    ax.set_xticks([], minor=True)
    ax.figure.set_size_inches(6.4, 3.6)
    ax.figure.savefig(Path(__file__).parents[1] / "docs" / "trace_error.png", metadata={"Software": None})


if __name__ == "__main__":
    main()
