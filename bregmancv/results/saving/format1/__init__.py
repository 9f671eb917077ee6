"""Format 1, which held the records of an earlier engine, brought up to the current format."""

from .migration import migrate

__all__ = ["migrate"]
