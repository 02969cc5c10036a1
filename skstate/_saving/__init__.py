"""The saved format, and the table that opens older ones."""
