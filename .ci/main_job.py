"""The main job on an installed package: a hand-written model, against known values for Pima."""

from pathlib import Path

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
    print(f"The main job works with PyMC {pm.__version__}.")
