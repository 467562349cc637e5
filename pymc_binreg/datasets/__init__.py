"""Benchmark datasets from Chopin and Ridgway (2017). `CREDITS.md`, beside them, has the sources."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["load"]

_CREDITS = {
    "breast": "William H. Wolberg, University of Wisconsin Hospitals; R package mlbench",
    "dna": "GenBank 64.1; G. Towell, M. Noordewier and J. Shavlik; R package mlbench",
    "musk": "David Chapman and Ajay Jain, Arris Pharmaceutical; R package kernlab",
    "musk95": "David Chapman and Ajay Jain, Arris Pharmaceutical; R package kernlab",
    "pima": "US National Institute of Diabetes and Digestive and Kidney Diseases; R package MASS",
    "plasma": "Collett and Jemain (1985); R package HSAUR3",
    "sonar": "R. Paul Gorman and Terry Sejnowski; R package mlbench",
}


def load(name: str) -> tuple[_pd.DataFrame, _pd.Series]:
    """Load a bundled dataset.

    Parameters
    ----------
    name : {"breast", "dna", "musk", "musk95", "pima", "plasma", "sonar"}

    Returns
    -------
    X : pandas.DataFrame
        The raw predictors, with no intercept column. ``X.attrs["credit"]`` names the source.
    y : pandas.Series
        Zeros and ones.

    Examples
    --------
    >>> X, y = br.datasets.load("pima")
    >>> X.shape, int(y.sum())
    ((532, 7), 177)
    """
    if name not in _CREDITS:
        raise ValueError(f"No dataset is called {name!r}. Choose from {', '.join(_CREDITS)}.")
    file = "musk.csv" if name == "musk95" else f"{name}.csv"
    with _resources.files(__package__).joinpath(file).open(encoding="utf-8") as stream:
        table = _pd.read_csv(stream)
    y = table.pop("y")
    X = table.iloc[:, :94].copy() if name == "musk95" else table
    X.attrs["credit"] = _CREDITS[name]
    return X, y
