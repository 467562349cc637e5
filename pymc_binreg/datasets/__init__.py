"""Datasets of Chopin and Ridgway (2017), and four with groups. `CREDITS.md` has the sources."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["load"]

_CREDITS = {
    "breast": "William H. Wolberg, University of Wisconsin Hospitals; R package mlbench",
    "cbpp": "Lesnoff and others (2004); R package lme4",
    "contraception": "1988 Bangladesh Fertility Survey; R package mlmRev",
    "dna": "GenBank 64.1; G. Towell, M. Noordewier and J. Shavlik; R package mlbench",
    "musk": "David Chapman and Ajay Jain, Arris Pharmaceutical; R package kernlab",
    "musk95": "David Chapman and Ajay Jain, Arris Pharmaceutical; R package kernlab",
    "pima": "US National Institute of Diabetes and Digestive and Kidney Diseases; R package MASS",
    "plasma": "Collett and Jemain (1985); R package HSAUR3",
    "sonar": "R. Paul Gorman and Terry Sejnowski; R package mlbench",
    "toenail": "De Backer, De Vroey, Lesaffre, Scheys and De Keyser (1998); R package HSAUR3",
    "verbagg": "De Boeck and Wilson (2004), UC Berkeley BEAR Center; R package lme4",
    "verbagg3": "De Boeck and Wilson (2004), UC Berkeley BEAR Center; R package lme4",
}
# Labels, though some look like numbers.
_CATEGORIES = {
    "cbpp": ["herd", "period"],
    "contraception": ["district", "livch", "urban"],
    "toenail": ["patientID", "treatment"],
    "verbagg": ["Gender", "item", "id", "btype", "situ", "mode"],
    "verbagg3": ["Gender", "item", "id", "btype", "situ", "mode"],
}


def load(name: str) -> tuple[_pd.DataFrame, _pd.Series]:
    """Load a bundled dataset.

    Parameters
    ----------
    name : str
        "breast", "dna", "musk", "musk95", "pima", "plasma" or "sonar"; or one with groups: "cbpp"
        (by ``herd``), "contraception" (``district``), "toenail" (``patientID``) or "verbagg"
        (``id`` and ``item``). "verbagg3" is "verbagg" with its outcome on three levels.

    Returns
    -------
    X : pandas.DataFrame
        The raw predictors, with no intercept column. ``X.attrs["credit"]`` names the source.
    y : pandas.Series
        Zeros and ones. For "cbpp" it counts successes, and ``X.pop("size")`` gives the trials.
        For "verbagg3" it is 0 for no, 1 for perhaps and 2 for yes.

    Examples
    --------
    >>> X, y = br.datasets.load("pima")
    >>> X.shape, int(y.sum())
    ((532, 7), 177)
    """
    if name not in _CREDITS:
        raise ValueError(f"No dataset is called {name!r}. Choose from {', '.join(_CREDITS)}.")
    file = {"musk95": "musk", "verbagg3": "verbagg"}.get(name, name) + ".csv"
    with _resources.files(__package__).joinpath(file).open(encoding="utf-8") as stream:
        table = _pd.read_csv(stream)
    table = table.astype(dict.fromkeys(_CATEGORIES.get(name, ()), "category"))
    y = table["resp" if name == "verbagg3" else "y"].rename("y")
    X = table.iloc[:, : 94 if name == "musk95" else None].drop(
        columns=["y", "resp"], errors="ignore"
    )
    X.attrs["credit"] = _CREDITS[name]
    return X, y
