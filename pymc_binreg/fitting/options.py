"""The arguments that all fitting functions share, which are those of `pm.sample`.

Each of PyMC's arguments is honoured, logged as not needed, or refused by name.
"""

import difflib
import logging
from collections.abc import Mapping, Sequence
from typing import Any, get_args

from pymc.progress_bar import ProgressBarOptions

from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.arguments import Seed
from pymc_binreg.fitting.extras import Extras

_DEFAULT_CHAINS = 4
# These steer PyMC's own machinery, and would change neither the posterior nor the result's layout.
_NOT_NEEDED = frozenset(
    """
    tune init n_init jitter_max_retries initvals start nuts_sampler nuts_sampler_kwargs nuts
    target_accept max_treedepth early_max_treedepth step_scale adapt_step_size Emax gamma k t0
    chain_method compute_convergence_checks keep_warning_stat progressbar_theme mp_ctx blas_cores
    backend compile_kwargs
    """.split()
)
# The one value of each that asks for nothing, and why no other can be honoured.
_REFUSED = {
    "step": (None, "this function has its own sampler"),
    "trace": (None, "the draws are made in memory, all at once"),
    "callback": (None, "the draws are not made one at a time"),
    "discard_tuned_samples": (True, "no warm-up draws are kept"),
}


class Options:
    """The shared arguments, checked."""

    def __init__(
        self,
        draws: int = 1000,
        *,
        chains: int | None = _DEFAULT_CHAINS,
        model: Any = None,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool | str = True,
        var_names: Sequence[str] | None = None,
        quiet: bool = False,
        return_inferencedata: bool = True,
        idata_kwargs: Mapping[str, Any] | None = None,
        **sampler_options: Any,
    ) -> None:
        """Check the arguments. This is the signature that every fitting function shows."""
        self.not_needed = _not_needed(sampler_options)
        if isinstance(progressbar, str):
            arguments.choice("progressbar", progressbar, get_args(ProgressBarOptions))
        self.model, self.random_seed = model, random_seed  # each is checked where it is used
        self.var_names = None if var_names is None else arguments.names(var_names)
        self.extras = Extras(idata_kwargs)
        self.return_inferencedata = arguments.flag("return_inferencedata", return_inferencedata)
        if idata_kwargs and not return_inferencedata:
            self.extras, self.not_needed = Extras(None), [*self.not_needed, "idata_kwargs"]
        self.draws = arguments.count("draws", draws)
        # PyMC's None follows `cores`, but here the draws must not depend on that.
        self.chains = arguments.optional_count("chains", chains) or _DEFAULT_CHAINS
        self.cores = arguments.optional_count("cores", cores)
        self.quiet = arguments.flag("quiet", quiet)
        self.progressbar = bool(progressbar) and not quiet

    def announce(self) -> None:
        """Log, in one line, the arguments that have no effect."""
        if self.not_needed and not self.quiet:
            logging.getLogger("pymc").info(
                "%s %s not needed here, and ignored.",
                ", ".join(f"`{name}`" for name in self.not_needed),
                "is" if len(self.not_needed) == 1 else "are",
            )


SHARED_NAMES = frozenset([*(Options.__init__.__kwdefaults__ or ()), *_NOT_NEEDED, *_REFUSED])


def _not_needed(given: Mapping[str, Any]) -> list[str]:
    """Return the names that were set to no effect, and refuse those that cannot be honoured."""
    for name, value in given.items():
        if name in _REFUSED:
            harmless, reason = _REFUSED[name]
            if value is not harmless:
                raise TypeError(
                    f"`{name}` cannot be honoured, since {reason}. Leave it out, or give it to "
                    "`pm.sample` with a step method such as `br.EPCalibratedHMC`."
                )
        elif name not in _NOT_NEEDED:
            close = difflib.get_close_matches(name, ["draws", *SHARED_NAMES], 1, 0.75)
            hint = f" Did you mean `{close[0]}`?" if close else ""
            raise TypeError(f"This function has no argument `{name}`.{hint}")
    return [name for name, value in given.items() if name in _NOT_NEEDED and value is not None]
