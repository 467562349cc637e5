"""What all fitting functions share: read the model, run a method, label its draws."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pymc_binreg import _compat as compat
from pymc_binreg.compute import workers
from pymc_binreg.compute.notice import compiling_quietly
from pymc_binreg.core.draws import Draws
from pymc_binreg.fitting.extras import Groups
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.multitrace import as_multitrace
from pymc_binreg.fitting.options import Options
from pymc_binreg.fitting.progress import progress_display
from pymc_binreg.fitting.remedies import refuse_hyperparameters
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.results.drawn_later import with_later_draws
from pymc_binreg.results.labelling import check_sizes, check_var_names, label
from pymc_binreg.results.model_checksum import checksum_attrs
from pymc_binreg.results.user_model import UserModel


def run(
    method: Callable[[Job], Draws],
    draws: int,
    shared: Mapping[str, Any],
    takes_hyperparameters: bool = False,
    check: Callable[[ParsedModel], None] = lambda parsed: None,
) -> compat.Result:
    """Run `method` on the model, under the arguments that every fitting function takes."""
    started = time.perf_counter()
    options = Options(draws, **shared)
    user_model, var_names = UserModel.of(options.model), options.var_names
    check_var_names(user_model.model, var_names)

    with working(options, options.cores or workers.default_cores()):
        parsed, needed = user_model.read(), user_model.needed(var_names)
        if parsed.hyper is not None and not takes_hyperparameters:
            raise refuse_hyperparameters(parsed, "This method")
        options.extras.check(parsed, options.draws * options.chains, needed)
        check_sizes(parsed, options.draws * options.chains, var_names)
        check(parsed)
        checksums = checksum_attrs(user_model, parsed)
        if not options.quiet:
            user_model.announce_success()
        kept = parsed if options.extras.needs_all_variables else parsed.narrowed(needed)
        job, parsed = Job(user_model, parsed, kept, options), kept
        result = job.carry_out(method)
        attrs = {"sampling_time": time.perf_counter() - started, **user_model.attrs()}
        densities = options.extras.log_densities(parsed, result.coefficients)
        groups = label(parsed, result, needed, attrs | checksums)
        groups["posterior"] = with_later_draws(
            groups["posterior"], parsed, result.coefficients, needed, job.rng
        )
    groups = user_model.finish(groups, parsed.layout, var_names)
    groups = options.extras.with_transformed(groups, parsed, result.coefficients)
    return deliver(groups | densities, user_model, options)


@contextmanager
def working(options: Options, cores: int) -> Iterator[None]:
    """Provide the threads and the progress bar."""
    with (
        compiling_quietly(options.quiet),
        progress_display(options.progressbar) as display,
        workers.running(cores, display),
    ):
        yield


def deliver(groups: Groups, user_model: UserModel, options: Options) -> compat.Result:
    """Return the groups in the form that was asked for."""
    if not options.return_inferencedata:
        return as_multitrace(groups, user_model.model)
    return compat.make_result(options.extras.relabelled(groups))
