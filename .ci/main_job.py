"""The main job on an installed package, against known values for Pima and for herds of cattle."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_binreg as br

if __name__ == "__main__":
    assert "site-packages" in br.__file__
    assert Path(br.__file__).with_name("py.typed").exists()
    X, y = br.datasets.load("pima")
    X = ((X - X.mean()) / (2 * X.std(ddof=0))).to_numpy()
    with pm.Model():
        alpha, beta = pm.Normal("alpha", 0, 20), pm.Normal("beta", 0, 5, shape=7)
        pm.Bernoulli("y", logit_p=alpha + X @ beta, observed=y)
        options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
        results = br.sample(**options), pm.sample(step=br.EPCalibratedRWMH(), tune=100, **options)
    for result in results:
        np.testing.assert_allclose(br.log_evidence(result).value, -259.142, atol=0.03)
        np.testing.assert_allclose(result.posterior["beta"].values[..., 1].mean(), 2.232, atol=0.04)

    X, y = br.datasets.load("cbpp")
    priors = {"prior": pm.Normal.dist(0, 2.5), "standardize": False}
    model = br.build_model(X, y, trials=(trials := X.pop("size")), groups=["herd"], **priors)
    br.sample(model=model, **options).to_netcdf("herds.nc")
    result = az.from_netcdf("herds.nc")
    np.testing.assert_allclose(br.log_evidence(result).value, -102.853, atol=0.05)
    np.testing.assert_allclose(result.posterior["sd_herd"].median(), 0.735, atol=0.03)
    np.testing.assert_allclose(br.predict(result, X)["mean"].values @ trials, y.sum(), rtol=0.05)
    br.plot_groups(result).savefig("herds.png")
    print(f"The main job works with PyMC {pm.__version__}.")
