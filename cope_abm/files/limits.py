"""The largest input that is read: far above real files, and within bounds of time and memory."""

from cope_abm.errors import InputError

MAX_FILE_BYTES = 200_000_000  # also of a workbook once unpacked
MAX_LINES = 5_000_000
MAX_CELLS = 50_000_000  # empty ones included
MAX_COLUMNS = 20_000  # Excel has 16,384
MAX_ROW_CHARACTERS = 2_000_000
MAX_SHEET_ROWS = 1_048_576  # as in Excel

MAX_TOML_BYTES = 10_000_000
MAX_NESTING = 32  # levels of tables and lists, or parts of a dotted key


class OverLimit(InputError):
    """An input is larger than one of these limits."""


def require_at_most(limit: int, count: int, what: str, source: object, row: int = 0) -> None:
    """`what` is the plural of what was counted in `source`, or in one `row` of it."""
    if count > limit:
        place = f"{source}, row {row}," if row else source
        raise OverLimit(f"{place} is over the limit of {limit:,} {what}.")
