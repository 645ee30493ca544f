"""Files to tables and back. The libraries that parse them are loaded on first use."""

from jaxmc.files.reader import read
from jaxmc.files.spelling import match_ids, unify_ids
from jaxmc.files.writer import check_writable, write

__all__ = ["check_writable", "match_ids", "read", "unify_ids", "write"]
