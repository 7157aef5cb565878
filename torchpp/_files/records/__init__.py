"""Match records, one to a row, as a table of winning margins."""
