"""Have pickle and skops name each public class by its public module, which never changes."""

from types import ModuleType


def publish(*packages: ModuleType) -> None:
    """Claim the names in each ``__all__`` that still belong to a private module."""
    for package in packages:
        for name in package.__all__:
            thing = getattr(package, name)
            if callable(thing) and "._" in thing.__module__:
                thing.__module__ = package.__name__
