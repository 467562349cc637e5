"""Models and evidence that earlier releases pickled still load and fit."""

from pathlib import Path

import cloudpickle
import pymc as pm
import pytest

import pymc_binreg as br

# Written by commit 8a42de3 with cloudpickle, under Python 3.11 (PyMC 5) and 3.12 (PyMC 6).
SAVED = Path(__file__).with_name("saved") / f"models-pymc{pm.__version__[0]}.pkl"


@pytest.mark.parametrize("kind", ["bernoulli", "binomial", "weighted", "joined"])
def test_a_released_pickle_loads_and_fits(kind):
    saved = cloudpickle.loads(SAVED.read_bytes())
    model, evidence = saved["models"][kind], saved["evidence"][kind]
    result = br.sample(model=model, random_seed=1)
    assert br.log_evidence(result).value == pytest.approx(evidence.value, abs=0.15)
    assert type(br.log_evidence(result)) is type(evidence)
