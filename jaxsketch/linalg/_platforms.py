"""The one place that chooses by platform: among variants of a kernel, and the size of a block of work.

A CPU wants blocks that stay in its cache, and its loops and branches cost nothing. A GPU pays for each kernel
that it launches, and waits for the host at each test of a loop or a branch. A TPU tests on the device, but is
slow to compile. Both want blocks as large as the memory budget allows.
"""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxsketch import devices
from jaxsketch._internal import _target
from jaxsketch.linalg._chunks import in_batches
from jaxsketch.linalg._loops import typed_branches

T = TypeVar("T")
H = TypeVar("H", bound=Hashable)


def by_platform(*operands: Any, default: Callable[..., T], **variants: Callable[..., T]) -> T:
    """The variant named cpu, gpu or tpu for the platform being compiled for. Under jit all are traced."""
    return for_platform(lambda platform: variants.get(platform, default), lambda variant: variant(*operands))


def for_platform(choose: Callable[[str], H], work: Callable[[H], T]) -> T:
    """`work(choose(platform))`, traced once for each distinct choice."""
    if _target.platform.value:
        return work(choose(_target.platform.value))
    choices = list(map(choose, _target.PLATFORMS))
    distinct = list(dict.fromkeys(choices))
    if len(distinct) == 1:
        return work(choices[0])
    branches = typed_branches((), [partial(work, choice) for choice in distinct], ())
    cpu, gpu, tpu = (branches[distinct.index(choice)] for choice in choices)
    others = {name: branch for name, branch in (("cpu", cpu), ("tpu", tpu)) if branch is not gpu}
    return lax.platform_dependent(**others, default=gpu)


def may_be_on_cpu() -> bool:
    """For a primitive that has a lowering of its own there."""
    return _target.platform.value in (None, "cpu")


def host_platform() -> str:
    """That of the device on which a host driver runs its kernels."""
    return _target.platform.value or _target.kind_of(devices.find())


def memory_budget() -> int:
    """In bytes. By default a quarter of the device's, which leaves room for a model and its optimiser."""
    return _target.budget.value or _memory_of(devices.find()) // 4


@cache
def _memory_of(device: jax.Device) -> int:
    """A CPU reports none."""
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


class Blocks(NamedTuple):
    """How a kernel divides its work. Under the default budget, a CPU takes the size measured for it."""

    on_cpu: int  # entries
    bytes_each: int = 16  # the working memory for an entry, with the temporaries that go with it
    most_on_cpu: int = 2**31  # items
    most_elsewhere: int = 2**31

    def size(self, entries_each: int = 1, platform: str | None = None) -> int:
        """The items in a block, at least one. Without a platform, for a host driver."""
        # Entries are counted in 32 bits.
        items = min(memory_budget() // self.bytes_each, 2**31 - 1) // max(1, entries_each)
        if (platform or host_platform()) == "cpu":
            return max(1, min(items, self.on_cpu // max(1, entries_each), self.most_on_cpu))
        return max(1, min(items, self.most_elsewhere))

    def run(self, work: Callable[[int], T], count: int, entries_each: int = 1) -> T:
        """`work(items in a block)`, for `count` items in all, on the platform being compiled for."""
        return for_platform(lambda platform: max(1, min(count, self.size(entries_each, platform))), work)

    def map(self, function: Callable[[Any], T], items: Any, entries_each: int) -> T:
        """`vmap(function)(items)`, in equal blocks."""
        count = len(jax.tree.leaves(items)[0])
        return self.run(partial(in_batches, function, items), count, entries_each)


def search_batches(on_cpu: int, most_on_cpu: int = 2**31) -> Blocks:
    """For candidates that the host lists. More of them at once would only leave an accelerator waiting."""
    return Blocks(on_cpu, most_on_cpu=most_on_cpu, most_elsewhere=2**17)


def share_of_budget(share: float, bytes_each: int) -> int:
    """Items that fill this share. It is alike on all platforms, for a size on which a result depends."""
    return max(1, int(share * memory_budget()) // max(1, bytes_each))
