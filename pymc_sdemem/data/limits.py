"""Sizes past which input is refused at once, because it is a mistake or would fill memory."""

MAX_FILE_BYTES = 100_000_000  # also for a workbook once unzipped
MAX_ROWS = 5_000_000  # also with a NONMEM file's additional doses written out
MAX_COLUMNS = 2_000
MAX_CELLS = 25_000_000
MAX_COMPARTMENT = 100
MAX_ADDITIONAL_DOSES = 100_000  # in one record
