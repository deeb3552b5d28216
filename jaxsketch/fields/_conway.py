"""Number theory on the host: factors, Conway polynomials and tables of powers."""

import functools
import itertools

import numpy as np


def factorize(n: int) -> dict[int, int]:
    """Each prime factor with its multiplicity, by trial division."""
    factors: dict[int, int] = {}
    prime = 2
    while prime * prime <= n:
        while n % prime == 0:
            factors[prime], n = factors.get(prime, 0) + 1, n // prime
        prime += 1
    return factors | ({n: 1} if n > 1 else {})


@functools.cache
def conway_polynomial(p: int, m: int) -> tuple[int, ...]:
    """Its coefficients, from x^m down.

    It is the first primitive polynomial, in the order of its coefficients with alternating signs, whose root
    has as its norm in each subfield a root of that subfield's Conway polynomial.
    """
    units = p**m - 1
    cofactors = [units // prime for prime in factorize(units)]
    if m == 1:
        return 1, -next(g for g in range(1, p) if all(pow(g, e, p) != 1 for e in cofactors)) % p
    subfields = [(units // (p ** (m // r) - 1), conway_polynomial(p, m // r)) for r in factorize(m)]
    # The constant term is the norm in GF(p), up to its sign.
    root, one = -conway_polynomial(p, 1)[1], np.eye(m, dtype=np.int64)
    for middle in itertools.product(range(p), repeat=m - 1):
        candidate = tuple((-1) ** i * c % p for i, c in enumerate((1, *middle, root)))
        x = _companion(candidate, p)
        if (
            all(not _evaluate(f, _power(x, e, p), p).any() for e, f in subfields)
            and (_power(x, units, p) == one).all()
            and all((_power(x, e, p) != one).any() for e in cofactors)
        ):
            return candidate
    raise AssertionError("Every finite field has a Conway polynomial.")


@functools.cache
def power_tables(p: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers of x, twice over and then 0, and the logarithms. That of 0 points at the final 0."""
    units, step = p**m - 1, _companion(conway_polynomial(p, m), p)
    digits = np.eye(1, m, dtype=np.int64)
    while len(digits) < units:
        digits, step = np.vstack([digits, digits @ step % p]), step @ step % p
    powers = digits[:units] @ p ** np.arange(m)
    logarithms = np.full(units + 1, 2 * units, np.int32)
    logarithms[powers] = np.arange(units)
    return np.concatenate([powers, powers, [0]]).astype(np.int32), logarithms


def _companion(polynomial: tuple[int, ...], p: int) -> np.ndarray:
    """The matrix by which a row of digits, the lowest first, is multiplied by x."""
    matrix = np.eye(len(polynomial) - 1, k=1, dtype=np.int64)
    matrix[-1] = -np.array(polynomial[:0:-1]) % p
    return matrix


def _power(matrix: np.ndarray, exponent: int, p: int) -> np.ndarray:
    result = np.eye(len(matrix), dtype=np.int64)
    for bit in f"{exponent:b}":
        result = result @ result % p
        result = result @ matrix % p if bit == "1" else result
    return result


def _evaluate(polynomial: tuple[int, ...], matrix: np.ndarray, p: int) -> np.ndarray:
    result = np.zeros_like(matrix)
    for coefficient in polynomial:
        result = (result @ matrix + coefficient * np.eye(len(matrix), dtype=np.int64)) % p
    return result
