"""Spreading independent work over every device of every process."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike

from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.memory import machine_bytes
from jaxphylo.runtime.programs import Program
from jaxphylo.runtime.types import PyTree

AXIS = "work"


def is_leader() -> bool:
    """Whether this is the one process that writes results."""
    return jax.process_index() == 0


def as_leader_says(*values: float) -> list[float]:
    """Return the leader's values, so that decisions made by the clock agree in every process."""
    if jax.process_count() == 1:
        return list(values)
    from jax.experimental import multihost_utils

    words = np.array(values, np.float64).view(np.uint32)  # exact without x64
    return np.asarray(multihost_utils.broadcast_one_to_all(words)).view(np.float64).tolist()


def wait_for_all() -> None:
    """Return once every process has got here."""
    as_leader_says(0)


def memory_bytes() -> int:
    """Return the memory of one device. The CPU devices of a process share the machine's."""
    device = jax.local_devices()[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    return machine_bytes() // jax.local_device_count()


def check_fits(count: int, item_bytes: int, what: str, fixed_bytes: int = 0) -> None:
    """Refuse, before any work, more items than the devices can hold."""
    most = max(int(0.8 * memory_bytes()) - fixed_bytes, 0) // item_bytes * jax.device_count()
    if count > most:
        raise InputError(
            f"{count:,} {what} do not fit in the device's memory; at most {most:,} would"
        )


def chosen_devices(most: int | None) -> list:
    """In a cluster every device takes part, even if some have nothing but padding to work on."""
    return jax.devices()[: most if jax.process_count() == 1 else None]


class Spread:
    """Runs `function(items, *shared)` on each device's share of the items' leading axis.

    Every process passes the same host arrays and gets every result. The count of items need not
    divide evenly: the last ones are repeated as padding. `is_glue` is as for `Program`.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        most_devices: int | None = None,
        is_glue: bool = False,
    ) -> None:
        devices = chosen_devices(most_devices)
        self.function, self.count = function, len(devices)
        self.mesh = Mesh(np.array(devices), (AXIS,))
        split = PartitionSpec(AXIS)
        self._sharding = NamedSharding(self.mesh, split)

        def sharded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            # The shares never communicate, so the check of varying axes has nothing to find.
            return jax.shard_map(
                lambda items, shared: function(items, *shared),
                mesh=self.mesh,
                in_specs=(split, PartitionSpec()),
                out_specs=split,
                check_vma=False,
            )

        gathered = NamedSharding(self.mesh, PartitionSpec()) if jax.process_count() > 1 else None
        self._program = Program(function, sharded, devices, is_glue, out_shardings=gathered)

    def start(self, items: PyTree, *shared: PyTree, size: int = 0) -> Callable[[], PyTree]:
        """Start the work, padded to at least `size` items. Call the result to wait for it."""
        count = len(jax.tree.leaves(items)[0])
        padded = -(-max(count, size) // self.count) * self.count

        def place(leaf: ArrayLike) -> jax.Array:
            leaf = np.asarray(leaf)
            if padded > count:
                leaf = leaf[np.minimum(np.arange(padded), count - 1)]
            return jax.make_array_from_callback(leaf.shape, self._sharding, leaf.__getitem__)

        results = self._program(jax.tree.map(place, items), jax.tree.map(np.asarray, shared))
        return lambda: jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    def __call__(self, items: PyTree, *shared: PyTree, size: int = 0) -> PyTree:
        return self.start(items, *shared, size=size)()
