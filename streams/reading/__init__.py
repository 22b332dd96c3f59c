"""What files and live feeds share: from bytes to lines, tables, rows and timed samples."""
