"""Tables for journals."""

from pymc_star.tables.layout import Table, table

__all__ = ["Table", "table"]
