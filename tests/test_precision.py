"""One matrix serves both precisions, as when `fit` follows a score in float32."""

import jax
import numpy as np
import pytest
from helpers import matrix, random_cells, random_trees

import jaxphylo as jp


def weighted(datatype, tokens):
    data = matrix(random_cells(1, 6, 12, tokens), datatype)
    return data.assume(weights=1 / np.arange(3, 15))


def likelihoods(data, tree):
    model = jp.model("F81+I+G4")
    given = jp.model("F81+F{0.1,0.2,0.3,0.4}+I+G4")
    return [
        jp.log_likelihood(tree, data, model),
        jp.log_likelihood(tree, data, given, weights=np.ones(12), tips=np.full((6, 12, 4), 0.5)),
        jp.site_log_likelihoods(tree, data, model),
    ]


def parsimony(data, tree):
    return [
        jp.parsimony_score(tree, data, concavity=3.0),
        jp.parsimony_details(tree, data).scores,
        jp.smooth_parsimony(tree, data, 0.1, gaps="missing"),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scores", "datatype", "tokens"),
    [(likelihoods, "dna", "ACGT"), (parsimony, "standard", "012-")],
)
def test_float32_leaves_no_trace_in_float64(scores, datatype, tokens):
    data = weighted(datatype, list(tokens))
    scores(data, random_trees(2, 6, 1)[0])
    with jax.enable_x64():
        tree = random_trees(2, 6, 1)[0]
        pairs = zip(scores(data, tree), scores(weighted(datatype, list(tokens)), tree), strict=True)
        for used, fresh in pairs:
            assert used.dtype == np.float64
            np.testing.assert_array_equal(used, fresh)
