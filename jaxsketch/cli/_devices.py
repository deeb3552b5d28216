"""`jaxsketch devices`."""

import argparse
from typing import Any

import jax

from jaxsketch.cli._output import print_columns, print_json
from jaxsketch.devices import available, find


def run(arguments: argparse.Namespace) -> int:
    rows = [
        _describe(each) for each in (available() if arguments.device is None else [find(arguments.device)])
    ]
    if arguments.json:
        print_json({"devices": rows})
        return 0
    table = [("name", "kind", "memory", "")]
    for row in rows:
        memory = "-" if row["memory_bytes"] is None else f"{row['memory_bytes'] / 2**30:.1f} GiB"
        table.append((row["name"], row["kind"], memory, "default" * row["is_default"]))
    print_columns(table)
    return 0


def _describe(device: jax.Device) -> dict[str, Any]:
    own = jax.local_devices(backend=device.platform)
    return {
        "name": f"{device.platform}:{own.index(device)}",
        "kind": device.device_kind,
        "memory_bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "is_default": device == find(),
    }
