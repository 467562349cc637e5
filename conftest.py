"""Set-up shared by the tests and the docstring examples."""

import matplotlib
import pymc as pm
import pytensor
import pytest
from hypothesis import settings

import pymc_binreg as br
from pymc_binreg.compute.workers import single_threaded_blas

_COMPILED = {"mode": pytensor.config.mode, "cxx": pytensor.config.cxx}

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_in_examples(doctest_namespace):
    doctest_namespace.update(br=br, pm=pm)


@pytest.fixture(autouse=True)
def _one_blas_thread():
    """Tests run side by side, and BLAS threads that compete for a core are very slow."""
    with single_threaded_blas():
        yield


@pytest.fixture(autouse=True, scope="session")
def _no_compiler_for_pymc():
    """PyMC's own functions run only briefly here, so interpreting them beats compiling them."""
    mode = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
    with pytensor.config.change_flags(mode=mode, cxx=""):
        yield


@pytest.fixture(autouse=True)
def _compiler_for_nuts(request):
    """NUTS evaluates PyMC's own gradient thousands of times, so there compiling pays."""
    if "nuts" in request.node.name.lower() or request.node.get_closest_marker("nuts"):
        with pytensor.config.change_flags(**_COMPILED):
            yield
    else:
        yield
