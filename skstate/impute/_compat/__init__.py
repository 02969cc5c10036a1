"""The inference of the imputers that were saved in formats 1 and 2. Nothing here learns or changes.

Importing this registers their saved classes. Nothing else refers to them.
"""

from . import stack

__all__ = ["stack"]
