"""The version of what a pickle holds, so that every later release can open it."""

from typing import Any

#: Raise this, and migrate in ``upgrade``, whenever a saved attribute or class changes.
FORMAT_VERSION = 1


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this skstate reads formats up to "
            f"{FORMAT_VERSION}. Upgrade skstate."
        )
    return state


class Versioned:
    """Stamps the format on an object's saved state, and upgrades that state on loading."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(upgrade(state))
