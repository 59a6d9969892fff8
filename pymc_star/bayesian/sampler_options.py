"""The keywords for `pm.sample`, arranged so that each is used or refused, and none is dropped."""

import inspect
from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_star.core.common import is_watched, listing, suggestion
from pymc_star.distribution.compat import is_pymc_5

# What PyMC passes on to no external sampler, or to some only.
_OWN_SAMPLER_ONLY = {"step", "init", "n_init", "jitter_max_retries", "trace", "callback", "mp_ctx"}
_OWN_SAMPLER_ONLY |= {"keep_warning_stat"}
_NOT_NUTPIE_IN_5 = {"initvals", "start", "idata_kwargs", "compile_kwargs", "progressbar_theme"}


def _keywords(function: Any) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind is not p.VAR_KEYWORD} - {"self", "vars", "model"}


def sampler_options(given: dict[str, Any], target_accept: float) -> dict[str, Any]:
    for name in {"return_inferencedata", "var_names", "model"} & given.keys():
        if given[name] is not True:
            raise ValueError(
                f"sample() does not take {name}=. For that, use pm.sample on to_pymc()."
            )
    options: dict[str, Any] = {
        "chains": 4,
        "compute_convergence_checks": False,
        "progressbar": is_watched(),
    } | given
    if options.get("step") is not None:
        return options
    of_nuts = _keywords(pm.NUTS.__init__) | _keywords(BaseHMC.__init__)
    known = _keywords(pm.sampling.mcmc.sample) | of_nuts | {"nuts", "start"}
    for name in sorted(options.keys() - known):
        raise TypeError(f"sample() has no option {name!r}. {suggestion(name, sorted(known))}")

    nuts = dict(options.pop("nuts", None) or {})
    for name in options.keys() & of_nuts - _keywords(pm.sampling.mcmc.sample):
        if name in nuts:
            raise ValueError(f"{name} is given twice, on its own and in nuts=. Keep one.")
        nuts[name] = options.pop(name)
    external = dict(options.pop("nuts_sampler_kwargs", None) or {})
    nuts.setdefault("target_accept", external.pop("target_accept", target_accept))
    sampler = _choose_sampler(options, nuts.keys() & of_nuts - {"target_accept", "max_treedepth"})
    if not is_pymc_5():
        return options | {"nuts_sampler": sampler, "nuts": nuts | external}
    if sampler == "pymc":
        if external:
            raise ValueError(
                "nuts_sampler_kwargs is for an external sampler, but these options need PyMC's "
                "own. Pass its settings in nuts=."
            )
        return options | {"nuts_sampler": sampler, "nuts": nuts}
    # PyMC 5 gives an external sampler only target_accept and nuts_sampler_kwargs.
    options |= {"nuts_sampler": sampler, "nuts": {"target_accept": nuts.pop("target_accept")}}
    if sampler != "nutpie":
        return options | {"nuts_sampler_kwargs": external | ({"nuts_kwargs": nuts} if nuts else {})}
    own = {"save_warmup": not options.get("discard_tuned_samples", True)}
    own |= {"cores": options["cores"]} if options.get("cores") else {}
    own |= {"maxdepth" if name == "max_treedepth" else name: value for name, value in nuts.items()}
    return options | {"nuts_sampler_kwargs": own | external}


def _choose_sampler(options: dict[str, Any], own_settings: set[str]) -> str | None:
    """nutpie, unless an option needs PyMC's own sampler. None leaves the choice to PyMC 6."""
    defaults = {
        name: p.default for name, p in inspect.signature(pm.sampling.mcmc.sample).parameters.items()
    }
    changed = {n for n, v in options.items() if v is not None and v is not defaults.get(n)}
    changed -= {"init"} if options.get("init") == "auto" else set()
    sampler = options.get("nuts_sampler")
    needs_own = changed & _OWN_SAMPLER_ONLY
    if sampler in (None, "nutpie"):
        needs_own |= own_settings | (changed & _NOT_NUTPIE_IN_5 if is_pymc_5() else set())
    elif is_pymc_5():
        needs_own |= changed & {"compile_kwargs", "discard_tuned_samples"}
    if sampler not in (None, "pymc") and needs_own:
        raise ValueError(
            f"nuts_sampler={sampler!r} would ignore {listing(sorted(needs_own))}. Leave that out, "
            "or pass nuts_sampler='pymc'."
        )
    if sampler is None and (needs_own or is_pymc_5()):
        return "nutpie" if find_spec("nutpie") and not needs_own else "pymc"
    return sampler
