"""Programs from random formulas, against NumPy and against differences."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_binreg.compute import lane_program as code
from pymc_binreg.compute.lane_formulas import Formulas

# Each keeps positive numbers positive and moderate.
STEPS = [
    (lambda f, a, b: f(code.ADD, a, b), np.add),
    (lambda f, a, b: f(code.ROOT, f(code.MULTIPLY, a, b)), lambda a, b: np.sqrt(a * b)),
    (lambda f, a, b: f(code.LOG1P, f(code.DIVIDE, a, b)), lambda a, b: np.log1p(a / b)),
    (lambda f, a, b: f(code.EXP, f(code.SUBTRACT, f.one, a)), lambda a, b: np.exp(1 - a)),
    (lambda f, a, b: f(code.LOG, f.total([f.one, a, b])), lambda a, b: np.log(1 + a + b)),
    (lambda f, a, b: f(code.SELECT, f(code.LESS, a, b), a, b), np.minimum),
]


@given(st.integers(0, 10_000))
def test_values_and_slopes(seed):
    rng, formulas = np.random.default_rng(seed), Formulas(3)
    plan = [(STEPS[rng.integers(len(STEPS))], *rng.integers(k, size=2)) for k in range(3, 15)]

    def by_numpy(inputs):
        values = list(inputs)
        for (_, step), a, b in plan:
            values.append(step(values[a], values[b]))
        return np.array(values[-3:])

    nodes = [0, 1, 2]
    for (step, _), a, b in plan:
        nodes.append(step(formulas, nodes[a], nodes[b]))
    slopes = formulas.slopes([(node, formulas.one) for node in nodes[-3:]], [0, 1, 2])
    program = formulas.program(nodes[-3:], slopes)
    buffer, inputs = program.new_buffer(), rng.uniform(0.5, 2.0, (3, 32))
    buffer[:3] = inputs
    for stage in program.stages:
        code.run(stage, buffer)
    np.testing.assert_allclose(buffer[program.outputs[0]], by_numpy(inputs), rtol=1e-9)
    differences = [by_numpy(inputs + d) - by_numpy(inputs - d) for d in 1e-8 * np.eye(3)[..., None]]
    np.testing.assert_allclose(
        buffer[program.outputs[1]], np.sum(differences, axis=1) / 2e-8, rtol=1e-4, atol=1e-5
    )
