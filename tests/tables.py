"""A small table with every kind of column, and its coding by hand."""

import numpy as np
import pandas as pd

from tests.support import simulate

X, Y = simulate(90, 2)


FRAME = pd.DataFrame(
    {
        "dose": X[:, 0],
        "visits": np.arange(90) % 7,
        "smoker": X[:, 1] > 0,
        "site": np.array(["north", "east", "west"])[np.arange(90) % 3],
    }
)


CODED = np.column_stack(
    [FRAME.iloc[:, :3].astype(float), FRAME.site == "north", FRAME.site == "west"]
)


LABELS = np.where(Y, "yes", "no")
