"""Matrices, samples and results as pandas' frames, and samples as ArviZ takes them."""

import dataclasses
from typing import Any

import numpy as np

from jaxphylo.characters.matrix import Matrix
from jaxphylo.convert.shared import cells_of, matrix_of_cells, optional, wrong_type
from jaxphylo.likelihood.fit import Fit
from jaxphylo.ml.tree_tests import TreeTests
from jaxphylo.runtime.errors import InputError
from jaxphylo.summaries.summary import Samples
from jaxphylo.trees.tree import Tree, on_device, on_host

_DRAWS = ("chain", "draw")
_TREE_AXES = {
    "children": ("join", "side"),
    "lengths": ("branch",),
    "root_share": (),
    "collapsed": ("inner",),
}


def to_pandas(value: Matrix | Samples | Fit | TreeTests) -> Any:
    """Return a `DataFrame`: of a matrix's cells, or with a row for each sample or tree.

    A matrix's columns are its labels, or else numbers from 1.

    >>> jp.convert.to_pandas(jp.read_matrix("morphology.nex")).loc["Tertius", "tail colour"]
    '1'
    """
    pandas = optional("pandas", "pandas")
    if isinstance(value, Matrix):
        columns = [value.labels.get(i, i + 1) for i in range(value.characters)]
        return pandas.DataFrame(cells_of(value), pandas.Index(value.taxa, name="taxon"), columns)
    if isinstance(value, Samples):
        index = pandas.MultiIndex.from_product(map(range, value.trees.shape), names=_DRAWS)
        return pandas.DataFrame({n: x.ravel() for n, x in value.parameters.items()}, index)
    if not isinstance(value, Fit | TreeTests):
        raise wrong_type(value, "a Matrix, or what read_samples, fit or tree_tests returns")
    fields = {n: np.ravel(x) for n, x in value._asdict().items() if n not in ("trees", "model")}
    return pandas.DataFrame(fields).rename_axis("tree")


def from_pandas(frame: Any, *, datatype: str | None = None) -> Matrix:
    """Return the matrix of a frame whose index is the taxa. Cells are as in a table's file.

    >>> import pandas
    >>> frame = pandas.DataFrame({"tail": [0, 1, 1], "colour": ["-", 0, 1]}, ["a", "b", "c"])
    >>> jp.convert.from_pandas(frame).cell(0, 1)
    '-'
    """
    pandas = optional("pandas", "pandas")
    if not isinstance(frame, pandas.DataFrame):
        raise wrong_type(frame, "a DataFrame")
    if isinstance(frame.index, pandas.RangeIndex):
        raise InputError("the frame's index must name the taxa; use its `set_index`")
    rows = frame.astype(object).where(frame.notna(), "?").astype(str).to_numpy().tolist()
    data = matrix_of_cells(frame.index, rows, "the frame", datatype)
    labels = {i: label for i, label in enumerate(frame.columns) if isinstance(label, str)}
    return dataclasses.replace(data, labels=labels)


def to_arviz(samples: Samples) -> Any:
    """Return what `read_samples` read as an xarray `DataTree`, which ArviZ's functions take.

    The parameters are its group "posterior", and the trees' arrays its group "trees".

    >>> jp.write_trees("run.t", jp.random_trees(jax.random.key(0), list("abcd"), 8))
    >>> data = jp.convert.to_arviz(jp.read_samples(["run.t"]))
    >>> data["trees"]["lengths"].dims
    ('chain', 'draw', 'branch')
    """
    xarray = optional("xarray", "arviz")
    if not isinstance(samples, Samples):
        raise wrong_type(samples, "what read_samples returns")
    trees = on_host(samples.trees)
    places = dict(zip(_DRAWS, map(np.arange, trees.shape), strict=True))
    posterior = {name: (_DRAWS, values) for name, values in samples.parameters.items()}
    arrays = {name: ((*_DRAWS, *axes), getattr(trees, name)) for name, axes in _TREE_AXES.items()}
    groups = {
        "posterior": xarray.Dataset(posterior, places),
        "trees": xarray.Dataset(arrays, places | {"taxon": list(trees.taxa)}),
    }
    return xarray.DataTree.from_dict(groups)


def from_arviz(data: Any) -> Samples:
    """Invert `to_arviz`, also after chains or draws were selected.

    >>> jp.write_trees("run.t", jp.random_trees(jax.random.key(0), list("abcd"), 8))
    >>> data = jp.convert.to_arviz(jp.read_samples(["run.t"]))
    >>> jp.convert.from_arviz(data.isel(draw=slice(2))).trees.shape
    (1, 2)
    """
    if not {"posterior", "trees"} <= set(getattr(data, "children", ())):
        raise wrong_type(data, "a DataTree with the groups of `to_arviz`")
    group, posterior = data["trees"], data["posterior"]
    arrays = {n: group[n].transpose(*_DRAWS, *axes).values for n, axes in _TREE_AXES.items()}
    trees = Tree(**arrays, taxa=tuple(map(str, group["taxon"].values)))
    parameters = {n: x.transpose(*_DRAWS, ...).values for n, x in posterior.data_vars.items()}
    return Samples(on_device(trees), parameters)
