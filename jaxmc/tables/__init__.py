"""Tables of mixed columns: read as entries for the sampler, and written back with gaps filled."""

from jaxmc.data.columns.kinds import Column
from jaxmc.tables.reading import Table, read_table
from jaxmc.tables.schema import TableSchema
from jaxmc.tables.warnings import warn_about
from jaxmc.tables.writing import write_table

__all__ = ["Column", "Table", "TableSchema", "read_table", "warn_about", "write_table"]
