"""Opening a saved fit or posterior."""

import os
from typing import TYPE_CHECKING

from pymc_star.data.formula.guard import UnsafeFormulaError
from pymc_star.frequentist.fit import Fit
from pymc_star.storage.archive import DAMAGE, damaged, read_archive

if TYPE_CHECKING:
    from pymc_star.bayesian.posterior import Posterior


def load(path: str | os.PathLike[str]) -> "Fit | Posterior":
    """Open a file written by `fit.save` or `post.save`.

    No code in the file is run. Its formulas must be arithmetic on the columns, which is checked
    before any of them is evaluated, and a file that would take undue time or memory is refused.
    """
    state = read_archive(path)
    result: type[Fit] | type[Posterior] = Fit
    if state.get("kind") == "posterior":
        from pymc_star.bayesian import posterior

        result = posterior.Posterior
    try:
        return result._from_state(state)
    except UnsafeFormulaError as error:
        raise ValueError(
            f"The file's formula would run {error}, which pymc_star never saves. The file was "
            "altered, and is not loaded."
        ) from None
    except DAMAGE as error:
        raise damaged(path) from error
