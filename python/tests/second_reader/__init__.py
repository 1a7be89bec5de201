"""Reads a store in a folder as spec/ describes it, in format 1 or 2.

It shares no code with hashlake. Each module follows the pages of the spec that it names.
"""

from second_reader.store import Store

__all__ = ["Store"]
