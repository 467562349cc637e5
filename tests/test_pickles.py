"""Models and evidence that earlier releases pickled still load and fit."""

import gzip
import importlib
import pickle
import pickletools
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import sparse, special, stats

import pymc_binreg as br
from pymc_binreg import _old_paths
from tests import saved_models
from tests.support import BOUND, pymc_log_density, regression_of, run_python, simulate

# Written by commit 8a42de3 with cloudpickle, under Python 3.11 (PyMC 5) and 3.12 (PyMC 6).
SAVED = Path(__file__).with_name("saved") / f"models-pymc{pm.__version__[0]}.pkl"


@pytest.mark.parametrize("kind", ["bernoulli", "binomial", "weighted", "joined"])
def test_a_released_pickle_loads_and_fits(kind):
    saved = cloudpickle.loads(SAVED.read_bytes())
    model, evidence = saved["models"][kind], saved["evidence"][kind]
    result = br.sample(model=model, random_seed=1)
    assert br.log_evidence(result).value == pytest.approx(evidence.value, abs=0.15)
    assert type(br.log_evidence(result)) is type(evidence)


@pytest.mark.parametrize("kind", ["weighted", "joined"])
def test_reading_a_released_pickle_gives_pymc_its_density_back(kind):
    model = cloudpickle.loads(SAVED.read_bytes())["models"][kind]
    regression = regression_of(model)
    points = np.random.default_rng(0).normal(size=(2, regression.size))
    np.testing.assert_allclose(pymc_log_density(model, points), regression.log_density(points))
    assert np.isfinite(model.initial_point()["beta_std"]).all()


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("kind", ["intercepts", "slopes", "horseshoe"])
def test_a_released_pickle_with_hyperparameters_is_the_same_model(kind):
    file = f"multilevel-models-pymc{pm.__version__[0]}.pkl.gz"
    model = cloudpickle.loads(gzip.decompress(SAVED.with_name(file).read_bytes()))[kind]
    expected = saved_models.VALUES[file][kind]
    assert saved_models.log_density(model) == pytest.approx(expected["log_density"])

    result = br.sample(model=model, random_seed=1)
    slope = result.posterior["beta"].values[..., 1]
    estimates = {"log_evidence": br.log_evidence(result), "slope": (slope.mean(), az.mcse(slope))}
    for key, (value, error) in estimates.items():
        assert abs(value - expected[key][0]) < BOUND * np.hypot(error, expected[key][1]), key
    rows = saved_models.WIDE if kind == "horseshoe" else saved_models.TABLE
    assert br.predict(result, rows)["mean"].mean() == pytest.approx(saved_models.Y.mean(), abs=0.02)
    assert br.loo(result, model=model).n_data_points == 40


def test_a_custom_distribution_outside_a_built_model_is_not_restored():
    model = cloudpickle.loads(SAVED.read_bytes())["models"]["weighted"]
    lookalike = type(model["y"].owner.op)
    del model.pymc_binreg_coding
    with pytest.raises(br.UnsupportedModelError, match="'y' has no log density"):
        br.describe(model)
    assert type(model["y"].owner.op) is lookalike


def test_a_new_pickle_refers_to_types_that_bring_their_density():
    X, y = simulate(20, 2)
    weights, prior = np.linspace(0.5, 2, 20), pm.Laplace.dist(0, 1)
    built = br.build_model(
        X, y, weights=weights, prior=prior, intercept_prior="gaussian", standardize=False
    )
    model = cloudpickle.loads(cloudpickle.dumps(built))
    for variable in model.basic_RVs:  # plain pickle takes a type only if it can be imported
        assert pickle.loads(pickle.dumps(type(variable.owner.op))) is type(variable.owner.op)

    point = np.array([0.3, -1.0, 0.5])
    rows = special.log_expit((2 * y - 1) * (point[0] + X @ point[1:]))
    truth = (
        weights @ rows + stats.norm.logpdf(point[0], 0, 20) + stats.laplace.logpdf(point[1:]).sum()
    )
    assert pymc_log_density(model, point[None])[0] == pytest.approx(truth)
    prior_draws = pm.sample_prior_predictive(3, model=model, random_seed=1)
    assert prior_draws.prior_predictive["y"].shape == (1, 3, 20)


KINDS = {
    "bernoulli": {},
    "binomial": {"trials": 3, "link": "probit"},
    "weighted": {"weights": np.linspace(0.5, 2, 300), "link": "cloglog"},
    "joined": {"prior": pm.Laplace.dist(0, 1), "intercept_prior": "gaussian"},
    "robit": {"link": "robit", "offset": 0.3, "standardize": False},
    "sparse": {"prior": "gaussian"},
}
LOAD_AND_FIT = """
import pickle, sys
for model, evidence in pickle.load(open({path!r}, "rb")):
    br = sys.modules["pymc_binreg"]  # loading imported it
    found = br.log_evidence(br.fit_ep(1, model=model))
    print(type(found) is type(evidence) and abs(found.value - evidence.value) < 1e-9)
"""


@pytest.fixture(scope="module")
def new_pickle():
    X, y = simulate(300, 2, size=0.5)
    models = [
        br.build_model(sparse.csr_array(X) if kind == "sparse" else X, y, **options)
        for kind, options in KINDS.items()
    ]
    return cloudpickle.dumps([(m, br.log_evidence(br.fit_ep(1, model=m))) for m in models])


def test_new_pickles_name_only_the_module_that_never_moves(new_pickle):
    texts = {text for _, text, _ in pickletools.genops(new_pickle) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("pymc_binreg.")} == {"pymc_binreg._pickled"}


@pytest.mark.slow
def test_new_pickles_load_in_a_fresh_process(new_pickle, tmp_path):
    (path := tmp_path / "models.pkl").write_bytes(new_pickle)
    said = run_python(LOAD_AND_FIT.format(path=str(path)), Path(br.__file__).parents[1])
    assert said == ["True"] * len(KINDS)


@pytest.mark.parametrize(("path", "module"), _old_paths._MOVED.items())
def test_old_paths_import(path, module):
    assert importlib.import_module(f"pymc_binreg.{path}") is module
