"""The galois package, without its slow compilation."""

import functools

import galois


@functools.cache
def reference(q):
    return galois.GF(q, compile="python-calculate")
