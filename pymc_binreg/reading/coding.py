"""What `build_model` did to the data, kept as JSON on the model and on its results."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from pymc_binreg.core.links import Link, Robit, fixed_link
from pymc_binreg.reading.columns import Column


@dataclass(frozen=True)
class Coding:
    """Enough to turn new rows into probabilities without the model."""

    columns: Sequence[Column]
    intercept: bool
    link: str
    robit_df: float | None
    has_offset: bool
    success: str | None

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Coding":
        fields = json.loads(text)
        return cls(**fields | {"columns": [Column(*column) for column in fields["columns"]]})

    @property
    def coded_columns(self) -> list[Column]:
        return [Column(name) for column in self.columns for name in column.coded_names]

    @property
    def coefficient_names(self) -> list[str]:
        return ["Intercept"] * self.intercept + [column.name for column in self.coded_columns]

    def link_factor(self) -> Link:
        return fixed_link(self.link) if self.robit_df is None else Robit.with_df(self.robit_df)
