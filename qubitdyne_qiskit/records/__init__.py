"""The results adapter, the record and its files."""
