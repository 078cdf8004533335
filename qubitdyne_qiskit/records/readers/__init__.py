"""Reading a laboratory's own files."""
