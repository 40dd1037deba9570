"""Step matrices, regrafts and walks over a tree."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxphylo.kernels.compiled.calling import Call
from jaxphylo.kernels.inputs import Screen, StepCharacters
from jaxphylo.runtime.arrays import AnyArray
from jaxphylo.trees.half_edges import taxa_of


def sankoff(call: Call, children: Array, characters: StepCharacters, collapsed: Array) -> Array:
    tips, costs = jnp.asarray(characters.tips, float), jnp.asarray(characters.costs, float)
    arguments = (children.astype("int32"), tips, characters.gaps, costs, characters.rooted)
    return call("sankoff", [((2, tips.shape[-1]), tips.dtype)], *arguments, collapsed)[0]


def screen_arrays(screen: Screen) -> tuple[AnyArray, ...]:
    states, values = screen.states.astype("int32"), screen.values.astype("float32")
    return screen.tips, states, screen.levels, values


def cut_arrays(screen: Screen, mate: Array, cut: Array) -> tuple[AnyArray, ...]:
    return mate.astype("int32"), cut.astype("int32"), *screen_arrays(screen)


def insertion_costs(call: Call, screen: Screen, mate: Array, cut: Array) -> tuple[Array, Array]:
    results = [(mate.shape, "float32"), (mate.shape, "int32")]
    costs, sides = call(
        "insertion_costs", results, *cut_arrays(screen, mate, cut), options=screen.most_states
    )
    return costs, sides


def postorder(call: Call, mate: Array, root: Array) -> tuple[Array, Array]:
    taxa = taxa_of(mate)
    results = [((taxa - 1, 2), "int32"), ((2 * taxa - 2,), "int32")]
    children, half_edges = call("postorder", results, mate.astype("int32"), root.astype("int32"))
    return children, half_edges


def clade_sums(call: Call, children: Array, tips: Array) -> Array:
    shape = (2 * len(tips) - 1, tips.shape[1])
    return call("clade_sums", [(shape, "uint32")], children.astype("int32"), tips.astype("uint32"))[
        0
    ]
