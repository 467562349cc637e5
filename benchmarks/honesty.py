"""Whether the errors that results claim are their real errors."""

import arviz as az
import numpy as np

import pymc_binreg as br
from benchmarks.common import SILENT, hand_written, header, row

CASES = [
    ("plasma", "logit", "cauchy", br.sample),
    ("liver", "logit", "cauchy", br.sample),
    ("endometrial", "logit", "cauchy", br.sample),
    ("elections", "probit", "gaussian", br.sample),
    ("sonar", "logit", "gaussian", br.sample),
    ("dna", "logit", "gaussian", br.sample),
    ("liver", "logit", "cauchy", br.sample_importance),
    ("sonar", "logit", "gaussian", br.sample_smc),
]


def spread(settings):
    """The spread over 30 seeds, over the claimed error. That of the means pools coefficients."""
    header("case", "method", "means", "evidence")
    for name, link, prior, method in settings.some(CASES):
        for case, data in settings.cases([name], [(link, prior)]):
            model, means, claims, evidence = hand_written(case, data), [], [], []
            for seed in range(settings.size(30, 3)):
                result = method(model=model, random_seed=seed, **SILENT)
                # A Cauchy tail has no mean, so there that of the asinh stands in.
                draws = result.posterior["beta"].values
                draws = np.arcsinh(draws) if result.posterior.attrs.get("heavy_tailed") else draws
                means.append(draws.mean((0, 1)))
                claims.append([az.mcse(series) for series in np.moveaxis(draws, -1, 0)])
                evidence.append(br.log_evidence(result))
            ratios = np.var(means, axis=0, ddof=1) / np.mean(np.square(claims), axis=0).ravel()
            values, errors = np.transpose(evidence)
            row(
                "-".join(case),
                method.__name__,
                float(np.sqrt(ratios.mean())),
                float(values.std(ddof=1) / np.sqrt(np.mean(errors**2))),
            )


PARTS = [spread]
