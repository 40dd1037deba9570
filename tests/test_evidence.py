import likelihood_oracle as oracle
import numpy as np
import pytest
from helpers import DNA, all_trees, matrix, slow

import jaxphylo as jp
from jaxphylo.marginal import bridge
from jaxphylo.trees.constraints import Constraint, log_topologies
from jaxphylo.trees.splits import clade_bits

ROWS = ["AACGTAAACGTTAC", "AACGTACACGTTAC", "ACCTTCCAGGTTAC", "CCATTCAAGGTTAC"]
# The quadrature grows as the sites to the power of the branches.
FIVE = ["AACGTAA", "AACGTAC", "ACCTTCC", "CCATTCA", "CCAGGAA"]


def keeps(tree, group):
    bits = sum(1 << tip for tip in group)
    return bool(
        {bits, bits ^ (1 << len(tree.taxa)) - 1} & set(clade_bits(np.asarray(tree.children)))
    )


@pytest.mark.parametrize(
    ("taxa", "stones", "group"),
    [
        (3, True, ()),
        (5, False, (0, 2)),
        pytest.param(3, False, (), marks=pytest.mark.slow),
        pytest.param(4, False, (), marks=pytest.mark.slow),
        pytest.param(4, True, (), marks=pytest.mark.slow),
    ],
)
def test_evidence_equals_numerical_integration(taxa, stones, group):
    rows = FIVE if taxa == 5 else ROWS[:taxa]
    trees, data = all_trees(taxa), matrix(rows, "dna")
    allowed = [not group or keeps(tree, group) for tree in trees]
    exact = np.log(oracle.integrate(trees, rows, 10)[0][allowed].mean())
    found = jp.evidence(
        data,
        jp.model("JC69"),
        branch_prior="exp:10",
        constraints=[[data.taxa[tip] for tip in group]] * bool(group),
        standard_error=0.02,
        stepping_stones=stones,
        seed=1,
    )
    assert found.method == ("stepping stones" if stones else "bridge")
    assert found.standard_error <= 0.02
    assert found.log_marginal_likelihood == pytest.approx(exact, abs=0.07)


@pytest.mark.slow
def test_stepping_stones_take_over_where_no_bridge_holds(monkeypatch):
    monkeypatch.setattr(bridge, "_LEAST_OVERLAP", np.inf)
    data, model = matrix(ROWS[:3], "dna"), jp.model("JC69")
    with pytest.warns(jp.InputWarning, match="stepping-stone sampling takes over"):
        found = jp.evidence(data, model, branch_prior="exp:10", standard_error=0.02, seed=1)
    assert found.method == "stepping stones"
    exact = np.log(oracle.integrate(all_trees(3), ROWS[:3], 10)[0].mean())
    assert found.log_marginal_likelihood == pytest.approx(exact, abs=0.07)
    with pytest.raises(jp.InputError, match="`max_seconds` ran out"):
        jp.evidence(data, model, branch_prior="exp:10", max_seconds=1e-6, seed=1)


@pytest.mark.parametrize("spelling", [slow("HKY+I+G4")])
def test_both_methods_agree_with_free_parameters(spelling):
    data = jp.read_matrix(DNA)
    one, other = (
        jp.evidence(data, jp.model(spelling, data), standard_error=0.15, stepping_stones=s, seed=1)
        for s in (False, True)
    )
    error = np.hypot(one.standard_error, other.standard_error)
    assert one.log_marginal_likelihood == pytest.approx(
        other.log_marginal_likelihood, abs=4 * error
    )


@pytest.mark.parametrize(
    "groups", [(), ((0, 1),), ((1, 2), (0, 3, 4)), ((0, 1, 2), (3, 4, 5), (0, 1))]
)
def test_constrained_topologies_are_counted(groups):
    count = sum(all(keeps(tree, group) for group in groups) for tree in all_trees(6))
    constraints = tuple(Constraint.of(group, range(6)) for group in groups)
    assert log_topologies(6, constraints) == pytest.approx(np.log(count))


def test_the_bridge_has_honest_errors_and_knows_when_it_has_none():
    random = np.random.default_rng(1)

    def solved(gap):
        """The posterior is N(gap, 1) times e^5, and the reference N(0, 1)."""
        points = random.normal(gap, size=(4, 200)), random.normal(size=4000)
        return bridge.solve(*(5 + gap * x - gap**2 / 2 for x in points))

    values, errors = np.array([solved(2) for _ in range(200)]).T
    assert values.mean() == pytest.approx(5, abs=0.015)
    assert errors.mean() == pytest.approx(values.std(), rel=0.25)
    assert solved(10)[1] == np.inf
