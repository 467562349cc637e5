"""Fit a bundled dataset, and print the summary and the evidence."""

import arviz as az

import pymc_binreg as br

X, y = br.datasets.load("pima")
with br.build_model(X, y):
    idata = br.sample(random_seed=1)

print(az.summary(idata, var_names=["beta"]))
value, error = br.log_evidence(idata)
print(f"log evidence: {value:.2f} ± {error:.3f}")
