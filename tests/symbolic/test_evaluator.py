"""The symbolic evaluator gives PyTensor's values, or the model is refused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.ifelse import ifelse
from pytensor.tensor.elemwise import Elemwise

import pymc_binreg as br
from pymc_binreg.reading.model import read_model
from pymc_binreg.results import deterministics
from pymc_binreg.symbolic import affine

POINTS = np.array([[0.31, -1.27, 2.43, 0.77], [-0.59, 1.63, -0.11, -2.21]])
Y = np.array([0, 1, 1, 0])
MASK = np.array([True, False, True, False])
NONE = np.zeros(4, bool)
MATRIX = np.random.default_rng(0).normal(size=(4, 4))
CONSTANTS = [
    MASK,
    NONE,
    ~NONE,
    np.array([3, -2, 0, 100], "int8"),
    np.array([0.5, -1.5, 2.25, 0.0], "float32"),
    np.array([0.4, -1.1, 2.0, 0.9]),
    np.array([0.4, np.nan, 2.0, np.inf]),
    np.full(4, 0.7),
]


def number(v):
    return v.astype("int8") if v.dtype == "bool" else v


def flag(v):
    return v if v.dtype == "bool" else v > 0.2


# Each step takes two vectors of length four, and gives one.
STEPS = {
    "add": lambda v, w: v + w,
    "add three": lambda v, w: pt.add(number(v), w, np.int8(1)),
    "subtract": lambda v, w: number(v) - number(w),
    "multiply": lambda v, w: v * w,
    "divide": lambda v, w: v / (w * np.float64(1.1)),
    "rescale": lambda v, w: np.float64(0.3) * v - np.float64(1.2),
    "exp": lambda v, w: pt.exp(-abs(v * np.float64(1.1))),
    "sigmoid": lambda v, w: pt.sigmoid(v.astype("float64")),
    "clip": lambda v, w: pt.clip(number(v), 0, 1.5),
    "compare": lambda v, w: v > -0.35,
    "is nan": lambda v, w: pt.isnan(v),
    "and": lambda v, w: flag(v) & flag(w),
    "or not": lambda v, w: flag(v) | ~flag(w),
    "count": lambda v, w: flag(v).astype("float64") + flag(w).astype("float64"),
    "to bool": lambda v, w: flag(v).astype("int8").astype("bool"),
    "to integer": lambda v, w: pt.switch(abs(number(v)) < 99, v * 1.013, 0).astype("int64"),
    "to single": lambda v, w: v.astype("float32"),
    "switch": lambda v, w: pt.switch(MASK, v, w),
    "switch always": lambda v, w: pt.switch(1, v, w),
    "switch on": lambda v, w: pt.switch(flag(w), v, w),
    "ifelse": lambda v, w: ifelse(flag(w)[0], v.astype("float64"), w.astype("float64")),
    "set": lambda v, w: v.astype("float64")[1::2].set(w[:2]),
    "set none": lambda v, w: v.astype("float64")[NONE].set(w[NONE]),
    "increment": lambda v, w: v.astype("float64")[MASK].inc(w[MASK]),
    "increment twice": lambda v, w: v.astype("float64")[np.array([0, 0, 3])].inc(w[1:]),
    "increment none": lambda v, w: v.astype("float64")[NONE].inc(w[NONE]),
    "fill": lambda v, w: pt.empty((4,))[MASK].set(v[MASK])[~MASK].set(w[~MASK]),
    "index": lambda v, w: v[np.array([2, 0, 0, 2])],
    "join": lambda v, w: pt.concatenate([v[::2], w[:0], w[::2]]),
    "sum": lambda v, w: v + w.sum() + w[NONE].sum(),
    "cumsum": lambda v, w: pt.cumsum(v.astype("float64")),
    "product": lambda v, w: MATRIX @ v + MATRIX[:, :0] @ w[:0],
    "matrix": lambda v, w: (v.reshape((2, 2)).T @ MATRIX[:2, :2]).ravel(),
}
# A program's later steps take their inputs from the coefficients, constants and earlier results.
PROGRAMS = st.lists(
    st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 2), st.integers(0, 12), st.booleans()),
    min_size=1,
    max_size=5,
)


def run(program, b):
    results = [b]
    for name, back, other, swap in program:
        pool = [*results[::-1], *map(pt.as_tensor, CONSTANTS)]
        pair = pool[back % len(results)], pool[other % len(pool)]
        results.append(STEPS[name](*(pair[::-1] if swap else pair)))
    return results[-1]


def by_pytensor(expression, b, points):
    stand_in = b.type()
    output = clone_replace(expression, {b: stand_in})
    function = pytensor.function(
        [stand_in], output, mode=Mode("py", None), on_unused_input="ignore", accept_inplace=True
    )
    with np.errstate(all="ignore"):
        return np.array([np.array(function(point)) for point in points])


def as_deterministic(expression):
    """Return our values and PyTensor's."""
    with pm.Model() as model:
        b = pm.Normal("b", shape=4)
        pm.Bernoulli("y", logit_p=b, observed=Y)
        variable = pm.Deterministic("d", expression(b))
    found = deterministics.evaluator(variable, read_model(model))(POINTS)
    return found.astype(variable.dtype), by_pytensor(variable, b, POINTS)


def as_predictor(expression):
    """Return our values and PyTensor's, or raise the refusal."""
    with pm.Model() as model:
        b = pm.Normal("b", shape=4)
        pm.Bernoulli("y", logit_p=(predictor := expression(b)), observed=Y)
    (outcome,) = read_model(model).outcomes
    return outcome.predictor.at(POINTS), by_pytensor(predictor, b, POINTS)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:(numpy|pytensor|scipy)")
@seed(1)
@settings(max_examples=200, deadline=None, database=None)
@given(PROGRAMS, st.booleans())
def test_generated_expressions(program, is_factored):
    def compiled(variable, parsed):  # the compiler would take a second each time
        return lambda points: by_pytensor(variable, parsed.model["b"], points)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deterministics, "_compiled", compiled)
        if is_factored:
            patch.setattr(affine, "LARGEST_DENSE", 0)
        found, expected = as_deterministic(lambda b: run(program, b))
        np.testing.assert_allclose(1.0 * found, 1.0 * expected, rtol=1e-5, atol=1e-5)
        try:
            found, expected = as_predictor(lambda b: run(program, b))
        except br.UnsupportedModelError:
            return
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    "expression",
    [
        lambda b: (b > 0).astype("float64") + (b > -1).astype("float64"),
        lambda b: (b > 0).astype("int8") + (b > -1),
        lambda b: (b > 0) & ~NONE,
        lambda b: pt.switch(MASK, b, np.nan),
        lambda b: b * np.inf,
        lambda b: b / MASK > 0,
        lambda b: b.astype("float32").astype("float64") - b,
        lambda b: pt.zeros(4, "int64")[:2].set(b[:2]),
        lambda b: ifelse(b[0] > 0, b, -b),
        lambda b: pt.sort(b)[b > b.mean()].sum(),
        lambda b: b[NONE],
    ],
)
def test_deterministics(expression):
    np.testing.assert_array_equal(*as_deterministic(expression))


def test_a_deterministic_that_overflows_unless_it_is_rewritten():
    found, _ = as_deterministic(lambda b: pt.log(1 + pt.exp(1000 * b)))
    np.testing.assert_allclose(found, np.logaddexp(0, 1000 * POINTS), atol=1e-12)


class Doubling(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * inputs[0]


class Unwritten(Doubling):
    def perform(self, node, inputs, outputs):
        raise NotImplementedError


class Halving(ps.UnaryScalarOp):
    def output_types_preference(self, *types):
        return [ps.float64]

    def impl(self, x):
        return x / 2


def called(name, kind):
    return type(name, (kind,), {})()


def halve(name):
    return Elemwise(called(name, Halving))


def data():
    return pm.Data("x", MATRIX[0])


@pytest.mark.parametrize(
    "expression",
    [
        lambda b: pt.switch(MASK, b * CONSTANTS[6], 0),
        lambda b: (b * CONSTANTS[6])[~MASK].set(b[:2]),
        lambda b: pt.empty((4,))[:2].set(b[2:])[2:].set(MATRIX[:2] @ b),
        lambda b: b[data() > 9].inc(b[NONE]),
        lambda b: ifelse(pm.Data("flag", 1) > 0, MATRIX @ b, pt.exp(b)),
        lambda b: (
            b * ifelse(pm.Data("k", 9) < 4, data()[pm.Data("j", np.array([9]))][0], np.float64(2))
        ),
        lambda b: b * called("Shape", Doubling)(data()),
        lambda b: b * called("DimShuffle", Doubling)(data()),
        lambda b: b * halve("Softplus")(data()),
    ],
)
def test_predictors_that_are_read(expression):
    with pm.Model() as model:
        b = pm.Normal("b", shape=4)
        pm.Bernoulli("y", logit_p=(predictor := expression(b)), observed=Y)
    function = pytensor.function([b], predictor, mode=Mode("vm_nogc", None))
    found = read_model(model).outcomes[0].predictor.at(POINTS)
    np.testing.assert_allclose(found, [function(point) for point in POINTS], atol=1e-12)


def masked_data():
    x = data()
    pm.set_data({"x": np.ma.masked_values([1.0, -999.0, 2.0, 3.0], -999.0)})
    return x


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize(
    ("expression", "pattern"),
    [
        (lambda b: b + np.nan, "NaN or inf"),
        (lambda b: pt.empty((4,))[:3].set(b[:3]), "NaN or inf"),
        (lambda b: pt.zeros(4, "int64")[:].set(b), "not a link"),
        (lambda b: b.astype("float16"), "not a link"),
        (lambda b: (b + 1e8).astype("float32") - 1e8, "not a link"),
        (lambda b: ifelse(b[0] > 0, b, -b), "not a link"),
        (lambda b: b * masked_data(), "masked"),
        (lambda b: b * Unwritten()(data()), "cannot run"),
        (lambda b: called("ViewOp", Doubling)(b), "not a link"),
        (lambda b: halve("Neg")(b), "not a link"),
    ],
)
def test_predictors_that_are_refused(expression, pattern):
    with pytest.raises(br.UnsupportedModelError, match=pattern):
        as_predictor(expression)
