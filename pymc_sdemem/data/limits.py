"""Sizes past which input is refused at once, because it is a mistake or would fill memory."""

MAX_FILE_BYTES = 200_000_000
MAX_WORKBOOK_BYTES = 200_000_000  # once unzipped
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 50_000_000
MAX_COMPARTMENT = 100
MAX_ADDITIONAL_DOSES = 100_000  # in one record
