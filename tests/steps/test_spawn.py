"""Chains that are not forked, as on Windows and macOS, get their step by cloudpickle."""

import pickle
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_binreg as br
from tests.steps.kinds import CASES, KINDS, make_step, walk
from tests.support import QUIET, run_python

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has heavy tails")

# These take seconds to calibrate, and both joint steps calibrate alike.
COSTLY = {"correlated_slopes", "horseshoe", "centred_slopes", "student_effects"}
QUICK = {("correlated_slopes", "EPCalibratedRWMH"), ("horseshoe", "EPCalibratedHMC")}
MARKED = [
    pytest.param(*case, marks=[pytest.mark.slowest] * (case[0] in COSTLY and case not in QUICK))
    for case in CASES
]


# The ids avoid "nuts", for which `conftest.py` would compile each model.
@pytest.mark.parametrize(("kind", "name"), MARKED, ids=lambda text: text.replace("NUTS", "NoUTurn"))
@pytest.mark.slow
def test_a_pickled_step_makes_the_same_draws_from_the_start_or_midway(kind, name):
    step, point = make_step(kind, name)
    for tune in (4, 0):
        copy = cloudpickle.loads(cloudpickle.dumps(step))
        found = walk(copy, point, tune)[1]
        point, expected = walk(step, point, tune)
        np.testing.assert_array_equal(found, expected)
        assert np.ptp(expected, axis=0).any()


LOAD_AND_WALK = """
import pickle, pytensor
pytensor.config.cxx = ""
from tests.steps.kinds import walk

with open({path!r}, "rb") as stream:
    paths = [walk(pickle.loads(step), point)[1] for step, point in pickle.load(stream)]
with open({path!r}, "wb") as stream:
    pickle.dump(paths, stream)
"""


@pytest.mark.slowest
def test_a_fresh_process_makes_the_same_draws(tmp_path):
    steps = [make_step(*case) for case in CASES]
    path = tmp_path / "steps.pkl"
    path.write_bytes(pickle.dumps([(cloudpickle.dumps(step), point) for step, point in steps]))
    run_python(LOAD_AND_WALK.format(path=str(path)), Path(br.__file__).parents[1])
    for case, pair, found in zip(CASES, steps, pickle.loads(path.read_bytes()), strict=True):
        np.testing.assert_allclose(found, walk(*pair)[1], atol=1e-9, err_msg=str(case))


@pytest.mark.slowest
def test_spawned_chains_sample_a_multilevel_model():
    model = KINDS["correlated_slopes"][0]("logit")
    options = QUIET | {"tune": 10, "chains": 2, "random_seed": 1, "model": model}
    step = br.EPCalibratedHMC(model=model)
    here = pm.sample(20, step=step, **options)
    there = pm.sample(20, step=step, mp_ctx="spawn", **options | {"cores": 2})
    np.testing.assert_allclose(there.posterior["u_site"], here.posterior["u_site"], atol=1e-9)
