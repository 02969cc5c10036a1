"""The saved state of estimators and streams: format 3, and the way up from older formats."""

from typing import Any

from . import format_1, format_2
from .codec import decode, describe_record, encode
from .records import without_caches

#: Raise this, and migrate in `upgrade`, whenever a tag, a field or a private attribute changes.
FORMAT_VERSION = 3


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """A saved state of any format, as today's tagged dictionaries."""
    state = dict(state)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this skstate reads formats up to "
            f"{FORMAT_VERSION}. Upgrade skstate."
        )
    if version == 1:
        state = format_1.to_format_2(state)
    if version <= 2:
        state = format_2.to_format_3(state)
    return state


class Versioned:
    """Saves an object's attributes in today's format, and opens those of any format."""

    def __getstate__(self) -> dict[str, Any]:
        attributes = without_caches(type(self), vars(self))
        return encode(attributes, describe_record) | {"_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(decode(upgrade(state)))
