"""Names for the types that Python's own cannot spell."""

from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]
"""An object of a JSON file, such as a command's settings or results."""
PyTree: TypeAlias = Any
"""Arrays in any nest of tuples, lists, dictionaries and registered classes."""
