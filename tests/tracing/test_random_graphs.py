"""Random graphs, as drifts and as priors, against PyTensor.

Programs are taken as they are first built, so that the fallback to a slower one hides no fault.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_sdemem.tracing import subgraphs
from pymc_sdemem.tracing.checks import Check
from pymc_sdemem.tracing.dependence import Reaches
from pymc_sdemem.tracing.lowering import lower
from pymc_sdemem.tracing.priors import compile_prior
from pymc_sdemem.tracing.subgraphs import Subgraph
from pymc_sdemem.tracing.terms import terms_of
from tests.tracing.random_graphs import random_graph
from tests.tracing.running import in_pytensor, run

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*runs in Python")


def refuse(*arguments, **options):
    raise NotImplementedError


@pytensor.config.change_flags(cxx="", mode="FAST_COMPILE", traceback__limit=0)
def compare(seed, with_numba, monkeypatch):
    """Return the count of values compared, and whether the drift needed a call."""
    if not with_numba:  # Numba takes seconds for each graph.
        monkeypatch.setattr(subgraphs, "compile_with_numba", refuse)
        monkeypatch.setattr("pymc_sdemem.tracing.priors.compile_with_numba", refuse)
    rng = np.random.default_rng(seed)
    vector, scalar = pt.tensor(dtype="float64", shape=(3,)), pt.dscalar()
    outputs, inputs = random_graph(rng, vector, scalar), {vector: (3,), scalar: ()}
    points = rng.normal(size=(6, 4)) * [[0.3], [1], [1], [3], [30], [300]]
    try:
        function = in_pytensor(list(inputs), outputs)
        expected = np.array([function(point[:3], point[3]) for point in points])
    except (TypeError, ValueError, IndexError, OverflowError):  # PyTensor cannot run it.
        return 0, False

    # A value that moves when the input's last digits do cannot be compared.
    nearby = [points * (1 + 3e-7 * rng.normal(size=points.shape)) for _ in range(2)]
    nearby = np.array([[function(point[:3], point[3]) for point in each] for each in nearby])
    is_stable = np.isclose(nearby, expected, 1e-3, 0, equal_nan=True).all(0)

    def assert_agrees(found, role):
        agrees = np.isclose(found, expected, 1e-5, 1e-9, equal_nan=True) | ~is_stable
        for point, i in np.argwhere(~agrees):  # PyTensor's own rewrites may avoid an overflow.
            other = Check(Subgraph(inputs, {outputs[i]: ()}), points[[point]])
            wrong = other.disagreement(lambda _, value=found[point, i]: np.array([value]))
            assert wrong is None, f"Graph {seed}, as a {role}, {wrong[1]}"
        return int((~agrees).sum())

    program = lower(outputs, {vector: ("params", np.arange(3)), scalar: ("params", np.array(3))})
    excused = assert_agrees(run(program, points.T).T, "drift")

    reaches = Reaches(list(inputs), list(inputs.values()))
    groups = [terms_of(each, normalised=False) for each in outputs]
    terms = [x.copy() if reaches.has_shape(x) else x.sum() for group in groups for x in group]
    found = reaches(terms)
    graph = Subgraph(inputs, {term: each.shape for term, each in zip(terms, found, strict=True)})
    prior = compile_prior(graph, points, ["the potential"] * max(1, graph.results))
    values = np.array([prior.run(point) for point in points])
    first = sum(each.size for each in found[: len(groups[0])])
    excused += assert_agrees(np.c_[values[:, :first].sum(1), values[:, first:].sum(1)], "prior")
    for i in range(4):
        is_free = [i not in reach.coordinates for each in found for reach in each.flat]
        moved = graph.evaluate(np.where(np.arange(4) == i, -points[3], points[1]))
        np.testing.assert_array_equal(moved[is_free], graph.evaluate(points[1])[is_free], str(seed))
    return int(is_stable.sum()) - excused, bool(program.callbacks())


def compare_many(seeds, numba_every):
    results = []
    for seed in seeds:
        with pytest.MonkeyPatch.context() as monkeypatch:
            results.append(compare(seed, seed % numba_every == 1, monkeypatch))
    values, calls = np.mean(results, axis=0)
    assert values > 8  # of 12
    assert 0.2 < calls < 0.9


def test_a_few_dozen_graphs():
    compare_many(range(2, 38), numba_every=100)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 5000, 250))
def test_five_thousand_graphs(first):
    compare_many(range(first, first + 250), numba_every=250)
