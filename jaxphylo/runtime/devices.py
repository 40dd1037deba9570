"""Spreading independent work over every device of every process."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding
from jaxtyping import ArrayLike

from jaxphylo.runtime import layout, native_code, resources
from jaxphylo.runtime.errors import InputError
from jaxphylo.runtime.exchange import exchange
from jaxphylo.runtime.layout import Layout, spare_bytes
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


def check_fits(count: int, item_bytes: int, what: str, fixed_bytes: int = 0) -> None:
    """Refuse, before any work, more items than the devices can hold."""
    holders = jax.process_count() if jax.default_backend() == "cpu" else jax.device_count()
    most = max(spare_bytes() - fixed_bytes, 0) // item_bytes * holders
    if not most:
        layout.check_fits(fixed_bytes + -(-count // holders) * item_bytes, f"the {what}")
    if count > most:
        raise InputError(
            f"{count:,} {what} do not fit in the device's memory; at most {most:,} would"
        )


_busy: int | None = None  # the devices of this process that are at work, if we know


def renew_threads() -> None:
    """Let each busy device's kernels use its share of the cores."""
    share = resources.usable_cores() // (_busy or jax.local_device_count())
    native_code.tell_kernels("jaxphylo_set_threads", max(share, 1))


def use_devices(count: int) -> None:
    """Say how many of this process's devices the next programs run on."""
    global _busy
    _busy = count
    renew_threads()


def chosen_devices(most: int | None) -> list:
    """In a cluster every device takes part, even if some have nothing but padding to work on."""
    return jax.devices()[: most if jax.process_count() == 1 else None]


class Spread:
    """Runs `function(items, *shared)` on each device's share of the items' leading axis.

    Every process passes the same host arrays and gets every result. The count of items need not
    divide evenly: the last ones are repeated as padding. `is_glue` is as for `Program`.

    Under a layout that `shares_sites`, each process runs all the items, on its own sites. A
    function that `keeps` takes and returns pairs, whose second halves stay on the devices.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        most_devices: Layout | int | None = None,
        is_glue: bool = False,
        keeps: bool = False,
    ) -> None:
        self.shares_sites = isinstance(most_devices, Layout) and most_devices.shares_sites
        most = most_devices.devices if isinstance(most_devices, Layout) else most_devices
        devices = jax.local_devices()[:1] if self.shares_sites else chosen_devices(most)
        self.function, self.count, self.keeps = function, len(devices), keeps
        self.mesh = Mesh(np.array(devices), (AXIS,))
        split, self._local_count = PartitionSpec(AXIS), len(self.mesh.local_devices)
        self._sharding, self._whole = (
            NamedSharding(self.mesh, s) for s in (split, PartitionSpec())
        )

        def plain(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            return lambda items, shared, kept: function((items, kept) if keeps else items, *shared)

        def sharded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            # The shares never communicate, so the check of varying axes has nothing to find.
            return jax.shard_map(
                plain(function),
                mesh=self.mesh,
                in_specs=(split, PartitionSpec(), split),
                out_specs=split,
                check_vma=False,
            )

        gathered = self._whole if jax.process_count() > 1 else None
        options: dict = {"out_shardings": (gathered, self._sharding) if keeps else gathered}
        options |= {"donate_argnums": 2} if keeps else {}
        # One device needs no sharding, which would double the cost of a short call.
        self._is_alone = len(devices) == 1 and jax.process_count() == 1
        if self._is_alone:
            options = {"donate_argnums": 2} if keeps else {}
        wrap = plain if self._is_alone else sharded
        self._program = Program(function, wrap, devices, is_glue, **options)

    def place(self, shared: PyTree) -> PyTree:
        """Put shared arguments on the devices once, to be passed to many calls."""

        def placed(leaf: ArrayLike) -> jax.Array:
            own = np.asarray(leaf)
            return jax.make_array_from_callback(own.shape, self._whole, own.__getitem__)

        return jax.device_put(shared) if self._is_alone else jax.tree.map(placed, shared)

    def start(
        self, items: PyTree, *shared: PyTree, size: int = 0, kept: PyTree = ()
    ) -> Callable[[], PyTree]:
        """Start the work, padded to at least `size` items. Call the result to wait for it."""
        count = len(jax.tree.leaves(items)[0])
        padded = -(-max(count, size) // self.count) * self.count

        def place(leaf: ArrayLike) -> jax.Array:
            leaf = np.asarray(leaf)
            if padded > count:
                leaf = leaf[np.minimum(np.arange(padded), count - 1)]
            if self._is_alone:
                return leaf  # type: ignore[return-value]
            return jax.make_array_from_callback(leaf.shape, self._sharding, leaf.__getitem__)

        def unless_placed(leaf: ArrayLike) -> ArrayLike:
            sharding = getattr(leaf, "sharding", None)
            is_alone = self._is_alone and isinstance(sharding, SingleDeviceSharding)
            return leaf if is_alone or sharding == self._whole else np.asarray(leaf)

        use_devices(self._local_count)
        items, shared = jax.tree.map(place, items), jax.tree.map(unless_placed, shared)
        results = self._program(items, shared, kept)
        results, kept = results if self.keeps else (results, ())

        def wait() -> PyTree:
            found = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)
            return (found, kept) if self.keeps else found

        return wait

    def __call__(self, items: PyTree, *shared: PyTree, size: int = 0, kept: PyTree = ()) -> PyTree:
        with exchange().in_kernels() if self.shares_sites else contextlib.nullcontext():
            return self.start(items, *shared, size=size, kept=kept)()
