"""Tables of trials and typed values, as people save and type them."""

from botorch_safeslope.tables.numbers import parse_number
from botorch_safeslope.tables.reading import Row, read_trials
from botorch_safeslope.tables.writing import write_csv

__all__ = ["Row", "parse_number", "read_trials", "write_csv"]
