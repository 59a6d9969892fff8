"""The summary of pooled fits, which states only what holds for all of them."""

import pandas as pd

from pymc_star.core.common import listing
from pymc_star.data.dataset import Dataset
from pymc_star.frequentist.pooled_state import PooledState
from pymc_star.frequentist.smooth_notes import smooth_notes
from pymc_star.results.facts import data_facts, group_sd_facts, scale_note
from pymc_star.results.groups import GroupSDs
from pymc_star.results.summary import Summary


def summarise_pooled(state: PooledState, table: pd.DataFrame, level: float) -> Summary:
    """Return the summary around a table of pooled coefficients."""
    tables = [fit.data for fit in state.fits]
    facts = _shared_facts(tables)
    facts["Transformation"] = state.statistics["transformation"]
    facts["Imputations"] = f"{len(tables)}, pooled by Rubin's rules"
    if state.data.groupings:
        facts |= group_sd_facts(state.uncertainty.table(GroupSDs, 0.95), {})

    notes = [
        f"{100 * level:g}% intervals from the t distribution on Barnard and Rubin's df; fmi is "
        f"the fraction of missing information. {scale_note(state.data)}"
    ]
    estimates, _ = state.pooled_coefficients
    notes += smooth_notes(state.fits, estimates.error)
    recoded = state.recoded_calls
    if recoded:
        notes.append(
            f"Each table gave its own centre or knots to {listing(recoded)}, so those "
            "coefficients are only roughly comparable. Margins and effects are not affected."
        )
    title = "STAR regression, pooled over imputations"
    return Summary(title, facts, table, notes + _reading_notes(tables), [])


def _shared_facts(tables: list[Dataset]) -> dict[str, str]:
    """Return the facts about the data, marking those that differ between the tables."""
    by_table = [data_facts(data) for data in tables]
    facts = {}
    for heading, fact in by_table[0].items():
        if all(other.get(heading) == fact for other in by_table):
            facts[heading] = fact
        elif heading == "Observations":
            facts[heading] = _describe_sizes([data.nobs for data in tables])
        else:
            facts[heading] = f"{fact} (in the first table)"
    return facts


def _describe_sizes(sizes: list[int]) -> str:
    if min(sizes) == max(sizes):
        return f"{sizes[0]:,} in each table"
    return f"{min(sizes):,} to {max(sizes):,}, depending on the table"


def _reading_notes(tables: list[Dataset]) -> list[str]:
    """Return the first table's notes, marking those that the others do not share."""
    notes = []
    for note in tables[0].notes:
        is_shared = all(note in data.notes for data in tables)
        notes.append(note if is_shared else f"In the first table: {note}")
    return notes
