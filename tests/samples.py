"""Where the stored samples of each format are."""

from pathlib import Path

DATA = Path(__file__).parent / "data"
