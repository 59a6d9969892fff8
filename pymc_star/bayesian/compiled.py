"""nutpie's compiled models, kept so that a second table with the same formula needs no compiler.

`pm.sample` would have nutpie compile again on every call, even with PyTensor's cache warm.
"""

import hashlib
import threading
import time
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_star.core.common import check_probability, check_whole, is_watched
from pymc_star.distribution.compat import groups_of, ignoring, is_pymc_5

OPTIONS = {"draws", "tune", "chains", "cores", "random_seed", "progressbar", "target_accept"}
MOST_KEPT = 8  # models, each with the data that it was compiled with
LARGEST_KEPT = 2**26  # bytes of that data

_kept: dict[str, tuple[Any, list[Any]]] = {}
_lock = threading.Lock()


def serves(options: Mapping[str, Any]) -> bool:
    """Whether nutpie is the sampler, and no option needs `pm.sample`."""
    return (
        options.keys() - {"nuts_sampler"} <= OPTIONS
        and options.get("nuts_sampler") in (None, "nutpie")
        and isinstance(options.get("progressbar", False), bool)
        and isinstance(options.get("random_seed"), int | np.integer | np.random.Generator | None)
        and find_spec("nutpie") is not None
    )


def _fingerprint(model: Any) -> tuple[str, list[Any]]:
    """A digest of all that is compiled, and the shared variables, whose values are not in it."""
    outputs = [model.logp(), *model.replace_rvs_by_values(model.deterministics)]
    variables, digest = list(ancestors(outputs)), hashlib.sha256()
    place = {variable: i for i, variable in enumerate(variables)}
    for variable in variables:
        node = variable.owner
        made = node and (node.op, variable.index, [place[given] for given in node.inputs])
        digest.update(f"{variable.name} {variable.type} {made}".encode())
        if isinstance(variable, pt.TensorConstant):
            digest.update(np.asarray(variable.data).tobytes())
    digest.update(repr({name: len(labels or ()) for name, labels in model.coords.items()}).encode())
    return digest.hexdigest(), [v for v in variables if isinstance(v, TensorSharedVariable)]


def _compile(model: Any) -> Any:
    import nutpie

    # Without a C++ compiler PyTensor fuses no loop of over 32 operands, even for Numba. So `cxx`
    # must stay as it is, and only a user who has none is spared the warning.
    harmless = ["faster on contiguous arrays"] + ["Loop fusion failed"] * (not pytensor.config.cxx)
    # nutpie asks for Numba where speed matters, and the rest is not worth compiling.
    with pytensor.config.change_flags(mode="FAST_COMPILE"), ignoring(*harmless):
        return nutpie.compile_pymc_model(model)


def _compiled(model: Any) -> Any:
    key, shared = _fingerprint(model)
    with _lock:
        if key not in _kept:
            if sum(v.get_value(borrow=True).nbytes for v in shared) > LARGEST_KEPT:
                return _compile(model)
            compiled = _compile(model)
            used = [*compiled.logp_func.get_shared(), *compiled.expand_func.get_shared()]
            _kept[key] = compiled, [variable.name for variable in used]
        compiled, names = _kept[key] = _kept.pop(key)
        for old in list(_kept)[:-MOST_KEPT]:
            del _kept[old]
    return compiled.with_data(**{v.name: v.get_value() for v in shared if v.name in names})


def sample(model: Any, options: Mapping[str, Any], target_accept: float) -> dict[str, Any]:
    """The groups of the trace. The defaults are those of the installed `pm.sample`."""
    import nutpie

    settings = {"tune": 1000 if is_pymc_5() else 400, "chains": 4, "cores": None}
    settings |= {name: options[name] for name in settings if options.get(name) is not None}
    settings["tune"] = max(check_whole("tune", settings["tune"], 0), 1)  # nutpie fails on 0
    check_probability("target_accept", target_accept := options.get("target_accept", target_accept))
    compiled, started = _compiled(model), time.perf_counter()
    trace = nutpie.sample(
        compiled,
        draws=check_whole("draws", options["draws"], 1),
        seed=int(np.random.default_rng(options.get("random_seed")).integers(2**30)),
        progress_bar=options.get("progressbar", is_watched()),
        target_accept=target_accept,
        save_warmup=False,
        **settings,
    )
    groups = groups_of(trace)
    posterior = groups["posterior"]
    labels = {dim: list(own) for dim, own in model.coords.items() if dim in posterior.dims}
    timing = {"sampling_time": time.perf_counter() - started, "tuning_steps": settings["tune"]}
    return groups | {"posterior": posterior.assign_coords(labels).assign_attrs(timing)}
