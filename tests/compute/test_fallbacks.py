"""The package works with nothing but the public interfaces of numba and threadpoolctl."""

from pathlib import Path

import pytest

import pymc_binreg as br
from pymc_binreg.compute import blas
from tests.compute.later_numba import ONLY_PUBLIC
from tests.support import BOUND, reference, run_python

FIT = """
import pymc_binreg as br
model = br.build_model(*br.datasets.load("pima"), prior="gaussian")
print(*br.log_evidence(br.sample(model=model, random_seed=1, quiet=True)))
"""


@pytest.mark.slowest
def test_a_fit_with_plain_njit(tmp_path):
    code = f"import pymc\n{ONLY_PUBLIC}{FIT}"
    said = run_python(code, Path(br.__file__).parents[1], NUMBA_CACHE_DIR=str(tmp_path))
    (value, error), truth = map(float, said), reference("pima")
    assert abs(value - truth["log_evidence"]) < BOUND * (error + truth["log_evidence_se"])
    assert not list(tmp_path.rglob("*.nb?"))


class PublicBlas:
    internal_api, limit = "openblas", 4

    def get_num_threads(self):
        return self.limit

    def set_num_threads(self, limit):
        self.limit = limit


class ChangedBlas(PublicBlas):
    def _real_set_num_threads(self, limit, scope):
        raise AssertionError("It cannot be called with a limit alone.")


@pytest.mark.parametrize("Library", [PublicBlas, ChangedBlas])
def test_blas_is_held_and_restored_without_the_private_setter(Library, monkeypatch):
    class Controller:
        lib_controllers = [library := Library()]

        def select(self, user_api):
            return self

    monkeypatch.setattr(blas, "ThreadpoolController", Controller)
    monkeypatch.setattr(blas, "_libraries", blas._libraries.__wrapped__)
    # Every test already runs inside such a block.
    monkeypatch.setattr(blas, "_holders", {})
    monkeypatch.setattr(blas, "_process_limits", [])
    with blas.single_threaded_blas():
        assert Controller.library.limit == 1
    assert Controller.library.limit == 4
