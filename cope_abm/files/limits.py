"""The largest input that is read: far above real files, and within bounds of time and memory."""

from cope_abm.errors import require

MAX_FILE_BYTES = 200_000_000  # also of a workbook once unpacked
MAX_CELLS = 50_000_000  # empty ones included
MAX_SHEET_ROWS = 1_048_576  # as in Excel

MAX_TOML_BYTES = 10_000_000
MAX_NESTING = 32  # levels of tables and lists, or parts of a dotted key


def require_at_most(limit: int, count: int, what: str, source: object) -> None:
    """`what` is the plural of what was counted in `source`."""
    require(count <= limit, f"{source} is over the limit of {limit:,} {what}.")
