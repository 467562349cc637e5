"""Tall, wide and sparse problems, made small by lowering the sizes at which each path begins."""

import subprocess
import sys
import tracemalloc

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_binreg as br
from pymc_binreg.compute import memory
from pymc_binreg.core import regression, terms
from pymc_binreg.core.product_design import Product, ProductDesign
from pymc_binreg.sampling.routes import wide
from pymc_binreg.symbolic import affine
from tests.support import (
    BOUND,
    QUIET,
    Quadrature,
    assert_same_fit,
    covariance,
    regression_of,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(poor approximation|heavy tails, as)")
TALL_X, TALL_Y = simulate(3000, 4)
WIDE_X, WIDE_Y = simulate(12, 30, size=0.3)
GROUPS = np.random.default_rng(0).integers(0, 25, 3000)


def as_if_large(monkeypatch):
    monkeypatch.setattr(affine, "LARGEST_DENSE", 10)
    monkeypatch.setattr(terms, "_ENTRIES_IN_A_BLOCK", 8000)
    monkeypatch.setattr(terms, "_SPARSE_BLOCK", 700)
    monkeypatch.setattr(regression, "_SKETCH_ROWS_PER_COEFFICIENT", 5)
    monkeypatch.setattr(regression, "_NEVER_WIDE", 0)


def grouped_model():
    with pm.Model() as model:
        predictor = pm.Normal("a", shape=25)[GROUPS] + TALL_X @ pm.Cauchy("b", 0, 1, shape=4)
        pm.Bernoulli("y", logit_p=predictor + pm.Normal("c") * TALL_X[:, 0] ** 2, observed=TALL_Y)
    return model


@pytest.mark.parametrize("fit", [br.fit_ep, br.fit_laplace])
@pytest.mark.parametrize(
    "make",
    [
        lambda: br.build_model(TALL_X + np.array([0, 0, 2020, 1e7]), TALL_Y, offset=TALL_X[:, 1]),
        lambda: br.build_model(TALL_X.astype("float32"), TALL_Y, link="robit"),
        lambda: br.build_model(sparse.csr_array(np.eye(25)[GROUPS]), TALL_Y, link="probit"),
        grouped_model,
        lambda: br.build_model(WIDE_X, WIDE_Y, prior="gaussian", link="probit"),
        lambda: br.build_model(
            WIDE_X, WIDE_Y, prior=pm.StudentT.dist(4, mu=0.1, sigma=0.2), link="robit"
        ),
        lambda: br.build_model(
            WIDE_X, WIDE_Y, prior=pm.Laplace.dist(0, 0.3), intercept_prior=pm.Flat.dist()
        ),
    ],
    ids=["tall", "single", "sparse", "groups", "wide", "wide student", "wide flat"],
)
def test_each_large_path_gives_the_plain_answer(monkeypatch, make, fit):
    model = make()
    expected = fit(5, model=model)
    as_if_large(monkeypatch)
    arranged = regression_of(model)
    assert type(arranged.likelihood[0].design).__name__ != "DenseDesign"
    assert_same_fit(fit(5, model=model), expected)


def test_blocks_give_the_same_draws_on_any_cores(monkeypatch):
    model = grouped_model()
    expected = br.sample(100, model=model, random_seed=1)
    as_if_large(monkeypatch)
    first, second = (br.sample(100, model=model, random_seed=1, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(first.posterior["a"], second.posterior["a"])
    assert br.log_evidence(first).value == pytest.approx(br.log_evidence(expected).value, abs=0.03)
    points = np.random.default_rng(0).normal(0, 0.1, (3, 30))
    found = regression_of(model).gradient(points)
    monkeypatch.undo()
    np.testing.assert_allclose(found, regression_of(model).gradient(points))


def test_sparse_columns_are_standardised_like_dense_ones():
    matrix = np.column_stack(
        [
            np.eye(25)[GROUPS][:, :5],
            TALL_X * (TALL_X > 1),
            TALL_X[:, 0],
            np.sign(TALL_X[:, 1]) * (GROUPS < 3),
        ]
    )
    weights = GROUPS % 3
    models = [
        br.build_model(m, TALL_Y, weights=weights) for m in (sparse.csc_matrix(matrix), matrix)
    ]
    results = [br.fit_ep(50, model=model, random_seed=1) for model in models]
    assert_same_fit(*results)
    new = sparse.coo_array(matrix[:9])
    np.testing.assert_allclose(*(br.predict(result, new)["mean"] for result in results), rtol=1e-4)
    errors = [br.loo(result, model=model).se for result, model in zip(results, models, strict=True)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


def test_a_large_mean_beside_sparse_columns_loses_no_digits():
    columns = np.column_stack([np.eye(25)[GROUPS][:, 1:], 1e9 + TALL_X[:, 0]])
    mapping = np.vstack([np.eye(25), np.zeros(25)])
    mapping[-1, -1] = -1e9
    with_ones = sparse.csr_array(np.column_stack([columns, np.ones(len(columns))]))
    design = ProductDesign(
        (Product(with_ones[:, :-1], mapping[:-1]), Product(with_ones[:, -1:], mapping[-1:]))
    )
    columns[:, -1] -= 1e9
    assert design.is_sparse
    np.testing.assert_allclose(design.gram(np.ones(3000)), columns.T @ columns, atol=1e-2)


def test_pymcs_own_loop_takes_a_sparse_model():
    with br.build_model(sparse.csr_array(TALL_X[:50]), TALL_Y[:50]):
        assert pm.sample(5, tune=5, chains=1, step=br.EPCalibratedNUTS(), **QUIET).posterior[
            "beta"
        ].shape == (1, 5, 5)


@pytest.mark.parametrize("method", [br.sample, br.sample_smc, br.sample_hmc])
def test_wide_draws_match_those_in_the_full_space(monkeypatch, method):
    model = br.build_model(WIDE_X, WIDE_Y, prior=pm.Normal.dist(0.1, np.linspace(0.2, 1, 31)))
    expected = br.sample(2000, model=model, random_seed=0)
    as_if_large(monkeypatch)
    result = method(model=model, random_seed=1)
    assert "covariance_matrix" not in result["fit"]
    for power in (1, 2):
        moments = [fit.posterior["beta_std"].values ** power for fit in (result, expected)]
        errors = [[az.mcse(series) for series in np.moveaxis(m, -1, 0)] for m in moments]
        gap = moments[0].mean((0, 1)) - moments[1].mean((0, 1))
        assert np.all(np.abs(gap) < BOUND * np.hypot(*errors).ravel())
    (value, error), (truth, truth_error) = br.log_evidence(result), br.log_evidence(expected)
    assert abs(value - truth) < BOUND * np.hypot(error, truth_error)
    np.testing.assert_allclose(covariance(result), covariance(expected), atol=0.01)


@pytest.mark.slow
def test_wide_cauchy_against_quadrature(monkeypatch):
    """A sum of Cauchy coefficients is Cauchy, so copies of two columns reduce to two dimensions."""
    as_if_large(monkeypatch)
    monkeypatch.setattr(wide, "_TEMPERED_TERMS", 3e4)
    columns, y = WIDE_X[:8, :2], np.array([0, 1, 1, 0, 1, 1, 0, 1])
    options = {"prior": pm.Cauchy.dist(0, 0.2), "intercept": False, "standardize": False}
    result = br.sample(
        model=br.build_model(np.repeat(columns, 6, axis=1), y, **options), random_seed=1
    )
    truth = Quadrature(columns, y, "logit", [stats.cauchy(0, 1.2)] * 2, 1e3, 401)
    assert result.posterior.attrs["method"] == "smc"
    assert truth.errors(result.posterior["beta"].values.reshape(4, -1, 2, 6).sum(-1)).max() < BOUND
    value, error = br.log_evidence(result)
    assert abs(value - truth.log_evidence) < BOUND * error


def test_a_wide_bambi_model_reports_the_uncentred_covariance(monkeypatch):
    data = pd.DataFrame(WIDE_X[:, :14] + 2, columns=list("abcdefghijklmn")).assign(y=WIDE_Y)
    model = bmb.Model("y ~ " + " + ".join("abcdefghijklmn"), data, family="bernoulli")
    expected = br.fit_ep(5, model=model)
    as_if_large(monkeypatch)
    assert_same_fit(br.fit_ep(5, model=model), expected)


@pytest.mark.slowest
@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda rng: rng.normal(size=(20, 6000)), 30e6),  # a full covariance would take 288 MB
        (lambda rng: rng.normal(size=(100_000, 80)).astype("float32"), 32e6),  # the data's own size
        (lambda rng: sparse.random_array((60_000, 400), density=0.005, rng=rng), 60e6),  # of 192 MB
    ],
    ids=["wide", "tall", "sparse"],
)
def test_no_large_array_is_formed(make, most):
    rng = np.random.default_rng(0)
    data = make(rng)
    model = br.build_model(data, rng.integers(0, 2, data.shape[0]), prior="gaussian")
    br.fit_ep(5, model=model, cores=1)
    tracemalloc.start()
    br.fit_ep(5, model=model, cores=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < most


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda m: br.sample(10**9, model=m), "4,000,000,000 draws.*GB.*fewer `draws`"),
        (lambda m: br.sample_smc(particles=10**10, model=m), "particles.*GB.*fewer `particles`"),
        (
            lambda m: br.fit_ep(
                model=br.build_model(sparse.eye_array(40_000, 30_000), np.arange(40_000) % 2)
            ),
            "30,001 coefficients.*GB.*fewer columns",
        ),
    ],
)
def test_what_cannot_fit_is_refused(monkeypatch, call, pattern):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    with pytest.raises(MemoryError, match=pattern):
        call(br.build_model(TALL_X, TALL_Y))


UNDER_A_CAP = """
import resource, psutil, pymc_binreg as br
model = br.build_model(*br.datasets.load("pima"))
cap = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
br.fit_ep(5_000_000, model=model, cores=1)
"""


@pytest.mark.slowest
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_refusal_sees_a_real_memory_cap():
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert "20,000,000 draws of 8 coefficients would need about 4.5 GB" in done.stderr
