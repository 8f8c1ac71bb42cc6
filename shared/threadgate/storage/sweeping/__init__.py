"""Removing for good what was deleted, has expired, or is an erased user's."""
