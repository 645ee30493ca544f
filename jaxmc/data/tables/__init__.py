"""Tables of mixed columns: read as entries for the sampler, and written back with gaps filled."""

from jaxmc.data.columns import Column
from jaxmc.data.tables.doubts import warn_about
from jaxmc.data.tables.reading import Table, read_table
from jaxmc.data.tables.schema import TableSchema
from jaxmc.data.tables.writing import write_table

__all__ = ["Column", "Table", "TableSchema", "read_table", "warn_about", "write_table"]
