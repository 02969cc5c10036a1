"""Warn of a public name that the API reference lacks."""

from pkgutil import resolve_name
from types import ModuleType

from sphinx.util import logging

import skstate

logger = logging.getLogger(__name__)


def public_objects(module):
    for name in module.__all__:
        member = getattr(module, name)
        if isinstance(member, ModuleType):
            yield from public_objects(member)
        else:
            yield f"{module.__name__}.{name}", member


def check(app, env):
    entries = env.get_domain("py").objects.items()
    listed = [resolve_name(n) for n, entry in entries if entry.objtype in ("class", "function")]
    for name, member in public_objects(skstate):
        if member not in listed:
            logger.warning("%s is public, but api.md does not list it", name)


def setup(app):
    app.connect("env-check-consistency", check)
    return {"parallel_read_safe": True}
