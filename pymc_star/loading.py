"""Opening a saved fit or posterior."""

import os
from typing import TYPE_CHECKING

from pymc_star.frequentist.fit import Fit
from pymc_star.storage.archive import DAMAGE, damaged, read_archive
from pymc_star.storage.records import UnsafeFormulaError

if TYPE_CHECKING:
    from pymc_star.bayesian.posterior import Posterior


def load(path: str | os.PathLike[str]) -> "Fit | Posterior":
    """Open a file written by `fit.save` or `post.save`.

    Nothing in the file is run. Its formula must be arithmetic on the columns, and is evaluated
    only when new rows are predicted.
    """
    state = read_archive(path)
    result: type[Fit] | type[Posterior] = Fit
    if state.get("kind") == "posterior":
        from pymc_star.bayesian import posterior

        result = posterior.Posterior
    try:
        return result._from_state(state)
    except UnsafeFormulaError:
        raise
    except DAMAGE as error:
        raise damaged(path) from error
