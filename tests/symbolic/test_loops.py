import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until

import pymc_binreg as br
from pymc_binreg.compute.tape.program import evaluator
from pymc_binreg.reading.whole import read_whole_posterior
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.features import FeatureSpace, as_sparse
from pymc_binreg.symbolic.graph import RANDOM, Graph
from pymc_binreg.symbolic.loops import OPEN_LOOP
from pymc_binreg.symbolic.tracing import has_only_safe_steps
from tests.learning_models import by_quadrature, learner
from tests.support import BOUND

X, POINT = pt.dvector("x"), np.array([0.3, -0.7, 0.5, 1.1, -0.2, 0.9])
DATA = np.linspace(-1.0, 2.0, 6)


def scan(*args, **kwargs):
    return pytensor.scan(*args, return_updates=False, **kwargs)


LINEAR = {
    "a sum": lambda: scan(lambda x, total: 0.5 * total + x, [X], [pt.zeros((), "float64")]),
    "no recursion": lambda: scan(lambda d, x: d * x, [DATA], non_sequences=[X]),
    "backwards": lambda: scan(lambda x, total: x - total, [X], [X[0]], go_backwards=True),
    "fewer steps": lambda: scan(lambda x, total: x - total, [X], [X[1]], n_steps=3),
    "taps of a sequence": lambda: scan(lambda a, b: a - 2 * b, [{"input": X, "taps": [-2, 1]}]),
    "every kind": lambda: scan(
        lambda d, vector, older, newer, count, x: (
            d * older,
            0.5 * vector + x[count] * d,
            newer - 0.3 * older + vector[0],
            count + 1,
        ),
        [DATA],
        [None, X[:2], {"initial": X[:3], "taps": [-3, -1]}, pt.zeros((), "int64")],
        [X],
    ),
    "nested": lambda: scan(
        lambda d, x: scan(lambda own, total: d * total + own, [x], [x[0]])[-1], [DATA], None, [X]
    ),
}
BENT = {
    "a product": lambda: scan(lambda x, old, w: pt.tanh(old * w + x), [X], [X[0]], [X[1]]),
    "a branch": lambda: scan(lambda x, old: pt.switch(x > old, x, 0.5 * old), [X], [X[0]]),
}


def outputs_and_truth(name):
    outputs = (LINEAR | BENT)[name]()
    outputs = outputs if isinstance(outputs, list) else [outputs]
    function = pytensor.function([X], outputs, mode=pytensor.compile.Mode("py", None))
    return zip(outputs, function(POINT), strict=True)


@pytest.mark.parametrize("name", LINEAR | BENT)
def test_constant_and_traced_values_are_pytensors(name):
    inputs = (space := FeatureSpace(1)).tape.inputs((6,))
    for output, truth in outputs_and_truth(name):
        np.testing.assert_allclose(Graph({X: POINT})[output], truth, strict=True)
        traced = space.tape.traced(Graph({X: inputs}, space.apply)[output])
        np.testing.assert_allclose(evaluator(inputs, traced)(POINT[None])[0], truth)


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_recursion_stays_affine(name):
    for output, truth in outputs_and_truth(name):
        value = Graph({X: Affine.variable(0, (6,), 6)})[output]
        np.testing.assert_allclose(
            value.at(POINT[None])[0] if truth.dtype == float else value, truth
        )


def test_open_and_random_loops_are_not_read():
    halving = scan(lambda x: (x / 2, until(x < 0.1)), outputs_info=[X[0]], n_steps=9)
    with pytest.raises(NotReadable, match=OPEN_LOOP):
        Graph({X: POINT})[halving]

    def step(x):
        new = pm.Normal.dist(x)
        return new, pm.pytensorf.collect_default_updates([new], inputs=[x])

    walk, _ = pytensor.scan(step, outputs_info=[X[0]], n_steps=3)
    with pytest.raises(NotReadable, match=RANDOM):
        Graph({X: POINT})[walk]


@pytest.mark.parametrize(("name", "is_safe"), [("a sum", True), ("a branch", False)])
def test_the_steps_inside_decide_whether_pymc_is_consulted(name, is_safe):
    output, space = (LINEAR | BENT)[name](), FeatureSpace(1)
    graph = Graph({X: space.tape.inputs((6,))}, space.apply)
    graph[output]
    assert has_only_safe_steps([output], graph) == is_safe


@pytest.mark.parametrize(
    ("loop", "likelihood"),
    [
        ("scan", "potential"),
        ("scan", "bernoulli"),
        ("scan", "logit"),
        pytest.param("python", "logit", marks=pytest.mark.slowest),
        pytest.param("python", "potential", marks=pytest.mark.slowest),
    ],
)
@pytest.mark.slow
def test_a_learner_matches_quadrature(loop, likelihood):
    result = br.sample(model=learner(200, loop, likelihood), random_seed=1, progressbar=False)
    (evidence, means), attrs = by_quadrature(200), result.posterior.attrs
    assert abs(attrs["log_evidence"] - evidence) < BOUND * attrs["log_evidence_se"]
    for name, mean in means.items():
        draws = result.posterior[name].values
        assert abs(draws.mean() - mean) < BOUND * draws.std() / np.sqrt(az.ess(draws))


@pytest.mark.parametrize("step", [lambda v, a, d: v + a * (d - v), lambda v, a, d: v * (1 - v)])
def test_a_python_loop_may_be_deeper_than_the_recursion_limit(step):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        rate = pm.Beta("rate", 2, 2)
        value = rate * np.linspace(0.2, 0.8, 4)
        for data in rng.random((400, 4)):
            value = step(value, rate, data)
        pm.Bernoulli("y", value, observed=[0, 1, 1, 0])
    assert read_whole_posterior(model).labels == ["rate"]


def test_a_recursion_in_a_predictor_is_not_spelled_out_to_its_start():
    (outcome,) = read_whole_posterior(learner(100, "scan", "logit")).binomials
    assert as_sparse(outcome.predictor).nnz < 10 * 100
