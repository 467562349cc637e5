"""Run benchmark sections: `./dev bench [SECTION ...] [--quick] [--data DIR] [--references DIR]`."""

import argparse
import importlib.util
import logging
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

from benchmarks.common import Settings

SECTIONS = {
    "kernels": "links against SciPy, and against the matrix products",
    "main_job": "fit_ep against pymc-extras, and the random-walk step against PyMC's NUTS",
    "methods": "every method on one model, and probit Gibbs against MCMCpack",
    "accuracy": "the approximations and sample() against the references",
    "honesty": "claimed errors against the spread over seeds",
    "multilevel": "models with group effects against nutpie and PyMC's NUTS, and as they grow",
    "point_fits": "the same models against glmer and glmmTMB",
    "sweep": "simulated multilevel designs of all kinds against nutpie",
    "general": "other probabilities, families and terms against nutpie",
    "structured": "bounded, constrained, smooth and spatial effects against nutpie",
    "shrinkage": "the regularised horseshoe against nutpie",
    "larger_models": "steps on a block of a hierarchical model against NUTS",
    "selection": "select_variables against PyMC's indicator model, and over seeds",
    "scale": "time and memory of tall, wide and sparse fits, and of loo",
    "speed": "sample() against nutpie on the paper's datasets, and over seeds",
    "latency": "first and repeat calls, importance sampling, and the evidence against sample_smc",
    "headline": "the time to an ESS of 1,000 against nutpie and PyMC, as a picture",
    "study": "section 5 of the paper",
}


def main() -> None:
    listing = "\n".join(f"  {name:14} {text}" for name, text in SECTIONS.items())
    parser = argparse.ArgumentParser(epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections", nargs="*", help="SECTION or SECTION.PART; by default the first two"
    )
    parser.add_argument("--quick", action="store_true", help="fewer cases and one run of each")
    parser.add_argument(
        "--tiny", action="store_true", help="only see that the code runs; by default, all of it"
    )
    parser.add_argument(
        "--data", type=Path, help="folder of NAME.csv, for data that are not bundled"
    )
    parser.add_argument("--references", type=Path, default=Path("tests/reference"))
    parser.add_argument(
        "--only", nargs="+", default=(), help="only cases whose name has one of these"
    )
    parser.add_argument("--repeats", type=int, help="runs to take the median of (3, or 1 if quick)")
    parser.add_argument(
        "--cap", type=float, default=60.0, help="seconds allowed to one run of a peer"
    )
    parser.add_argument("--figures", type=Path, help="folder to save pictures in")
    options = parser.parse_args()
    options.quick |= options.tiny
    repeats = options.repeats or (1 if options.quick else 3)
    settings = Settings(
        options.quick,
        options.data,
        options.references,
        options.only,
        repeats,
        options.cap,
        options.figures,
        options.tiny,
    )

    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    packages = filter(importlib.util.find_spec, ("pymc", "numba", "numpy", "scipy", "nutpie"))
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores")
    for request in options.sections or list(SECTIONS)[: None if options.tiny else 2]:
        section, _, wanted = request.partition(".")
        if section not in SECTIONS:
            parser.error(f"no section is called {section!r}")
        for part in importlib.import_module(f"benchmarks.{section}").PARTS:
            if wanted in ("", part.__name__):
                print(f"\n## {section}.{part.__name__}: {part.__doc__.splitlines()[0]}\n")
                part(settings)


if __name__ == "__main__":
    main()
