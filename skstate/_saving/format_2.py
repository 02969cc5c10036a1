"""Open format 2. Its imputers keep their own classes, which ``impute._compat`` has."""

from typing import Any


def to_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """An imputer's settings lose the flag that asked for an older way of learning."""
    training = state.get("_training")
    settings = training[1] if isinstance(training, tuple) else state.get("_settings")
    if isinstance(settings, dict):
        settings.pop("legacy", None)
    return state
