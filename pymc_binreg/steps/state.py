"""Save and restore a chain for PyMC's `sampling_state`, whatever its move and target hold."""

import io
import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc.step_methods.state import DataClassState, dataclass_state

from pymc_binreg.steps.calibration import Calibration, Chain


def _dump(item: Any, constants: Sequence[Any], keeps_identity: bool = True) -> bytes:
    """Pickle `item`, with each of the constants that it refers to replaced by its position."""
    positions = {id(constant): position for position, constant in enumerate(constants)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return positions.get(id(part))

    pickler = Pickler(stream := io.BytesIO(), protocol=4)
    pickler.fast = not keeps_identity
    pickler.dump(item)
    return stream.getvalue()


def _load(data: bytes, constants: Sequence[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return constants[position]

    return Unpickler(io.BytesIO(data)).load()


@dataclass(frozen=True, eq=False)
class SavedChain:
    """A chain without the model and its data, so it is small and any trace can store it.

    Moves recognise their target by identity, and skip work that would round differently. So
    references to the calibration must come back as references, which a plain copy would lose.
    """

    identity: tuple[int, float]
    n_constants: int
    data: bytes = field(repr=False)

    @classmethod
    def of(cls, chain: Chain, calibration: Calibration) -> "SavedChain":
        constants = calibration.constants()
        return cls(calibration.identities[-1], len(constants), _dump(chain, constants))

    def restore(self, calibration: Calibration) -> Chain | None:
        """Return the chain, or None if the data have been replaced since, so that it is over."""
        calibration.refresh()
        matches = [
            checksum == self.identity[0]
            and math.isclose(fingerprint, self.identity[1], rel_tol=1e-7)
            for checksum, fingerprint in calibration.identities
        ]
        if not any(matches):
            raise ValueError("This sampling state is of another model, or of other data.")
        return _load(self.data, calibration.constants()) if matches[-1] else None

    def _values(self) -> bytes:
        """Equal chains can pickle differently, where one shares an object and the other has two."""
        stand_ins = [object() for _ in range(self.n_constants)]
        return _dump(_load(self.data, stand_ins), stand_ins, keeps_identity=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SavedChain):
            return NotImplemented
        return self.identity == other.identity and self._values() == other._values()


@dataclass_state
class ChainState(DataClassState):
    """List this as the last base: PyMC then sets these fields first, and a refusal changes none."""

    step_settings: dict[str, Any] = field(metadata={"frozen": True})
    saved_chain: SavedChain
