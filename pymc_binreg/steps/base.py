"""A PyMC step method around one of the package's moves."""

import inspect
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.core.regression import Regression
from pymc_binreg.reading.points import Point
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.moves.chains import Chains, Move
from pymc_binreg.steps.calibration import Calibration
from pymc_binreg.steps.joint import JointChain
from pymc_binreg.steps.state import ChainState, SavedChain


class ChainHooks:
    """The parts of PyMC's protocol that every step keeps alike. What changes lives in `_chain`."""

    name: str
    _calibration: Calibration
    _chain: Any  # a `Chain`, or a `JointChain` if the step has hyperparameters to sample

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Hand PyMC the graph of a Bambi model. `__init__` still sees the model as it was given."""
        if args and "Model" in type(args[0]).__name__:
            raise TypeError("The first argument is a list of variables. Pass a model as `model=`.")
        kwargs["model"] = UserModel.of(kwargs.get("model"), is_whole=True).model
        return super().__new__(cls, *args, **kwargs)

    def _start_chain(self) -> None:
        raise NotImplementedError

    @property
    def step_settings(self) -> dict[str, Any]:
        """What must agree between a saved state and the step that takes it."""
        options = set(inspect.signature(type(self).__init__).parameters) - {"vars", "model", "rng"}
        variables = [variable.name for variable in self._calibration.value_vars]
        kept = {name: value for name, value in vars(self).items() if name in options}
        return {"step": self.name, "vars": variables, **kept}

    @property
    def saved_chain(self) -> SavedChain:
        """The part of `sampling_state` that PyMC knows nothing of."""
        return SavedChain.of(self._chain, self._calibration)

    @saved_chain.setter
    def saved_chain(self, saved: SavedChain) -> None:
        chain = saved.restore(self._calibration)
        self._start_chain()
        self._chain = chain or self._chain

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a chain. PyMC 5 calls this."""
        super().set_rng(rng)  # type: ignore[misc]
        self._start_chain()

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Start a chain. PyMC 6 calls this."""
        super().setup_chain(rng, tune, draws)  # type: ignore[misc]
        self._start_chain()


@dataclass_state
class _StepState(StepMethodState, ChainState):
    tune: bool


class CalibratedStep(ChainHooks, BlockedStep):
    """Subclasses say which move to make; this class keeps the calibration and PyMC's protocol."""

    _state_class = _StepState

    def __init__(
        self, variables: Sequence[TensorVariable] | None, model: Any, rng: RandomGenerator
    ) -> None:
        refusing = None if self._new_joint_chain() else type(self).__name__
        self._calibration = Calibration(UserModel.of(model, is_whole=True), variables, refusing)
        self.vars = self._calibration.value_vars
        self.var_names = [variable.name for variable in self.vars]
        self.rng = np.random.default_rng(rng)
        if self._calibration.joint is None:
            target = self._calibration.fitted.target
            self._check(target.regression)
            with single_threaded_blas():
                # A trial move, so that chains that are forked need not each load the kernels.
                origin, rng = np.zeros((1, target.size)), np.random.default_rng(0)
                Chains(target, self._new_move(), origin, rng).tune(1)
        self._start_chain()

    @abstractmethod
    def _new_move(self) -> Move:
        """Return the move for one chain."""

    def _new_joint_chain(self) -> JointChain | None:
        """Return a chain for the whole of a model with hyperparameters, if the step has one."""
        return None

    def _check(self, regression: Regression) -> None:
        """Refuse a regression that the move cannot sample."""

    def _start_chain(self) -> None:
        self._chain = self._calibration.start(self._new_move()) or self._new_joint_chain()
        self.tune = True

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        calibration, chain = self._calibration, self._chain
        if calibration.joint is not None:
            wanted = self.stats_dtypes_shapes
            moved, found = calibration.joint.step(chain, point, self.rng, self.tune, wanted)
            return moved, [found | calibration.statistics]
        with single_threaded_blas():
            target, position = calibration.advance(chain, point, self.rng, self.tune)
            if chain.iteration == 1:
                self._check(target.regression)
            chains = Chains(target, chain.move, target.whiten(position[None]), self.rng)
            history = chains.tuning_step() if self.tune else chain.move.run(chains, 1)
            position = target.to_model(chains.points)[0]
        reported = {name: values[0, 0] for name, values in history.statistics.items()}
        return calibration.moved(point, position), [reported | calibration.statistics]
