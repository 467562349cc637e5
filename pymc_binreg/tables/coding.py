"""What `build_model` did to the data, kept as JSON on the model and on its results."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from pymc_binreg.core.links import Link, Robit, fixed_link
from pymc_binreg.tables.columns import Column
from pymc_binreg.tables.groups import Group


@dataclass(frozen=True)
class Coding:
    """Enough to turn new rows into probabilities without the model."""

    columns: Sequence[Column]
    intercept: bool
    link: str
    robit_df: float | None
    has_offset: bool
    success: str | None
    groups: Sequence[Group] = ()

    def to_json(self) -> str:
        """Without groups there is no such key, so that earlier releases read the rest."""
        return json.dumps({k: v for k, v in vars(self).items() if k != "groups" or v})

    @classmethod
    def from_json(cls, text: str) -> "Coding":
        fields = json.loads(text)
        fields["columns"] = [Column(*column) for column in fields["columns"]]
        fields["groups"] = tuple(Group(*group) for group in fields.get("groups", ()))
        return cls(**fields)

    @property
    def table_names(self) -> list[str]:
        """The columns of X as it was given, with the groups in their places."""
        names = [column.name for column in self.columns]
        for group in sorted(self.groups, key=lambda group: group.position):
            names.insert(group.position, group.name)
        return names

    @property
    def coded_columns(self) -> list[Column]:
        return [Column(name) for column in self.columns for name in column.coded_names]

    @property
    def coefficient_names(self) -> list[str]:
        return ["Intercept"] * self.intercept + [column.name for column in self.coded_columns]

    def link_factor(self) -> Link:
        return fixed_link(self.link) if self.robit_df is None else Robit.with_df(self.robit_df)
