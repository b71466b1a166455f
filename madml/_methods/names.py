"""Find a method by its name."""

from dataclasses import fields
from typing import Any

from madml._default.steps import Repair
from madml._errors import require_choice
from madml._methods.default import Default
from madml._methods.method import Method
from madml._methods.paper import Dml, Paper, PostLasso

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Default, PostLasso, Paper, Dml)}


def choose_method(method: str | Repair = "refit", **arguments: Any) -> Method:
    """Take what concerns it from the arguments of a fit. A `Repair` is "refit" with fewer steps."""
    options = {x.name: arguments[x.name] for x in fields(Method) if x.name in arguments}
    if isinstance(method, Repair):
        return Default(**options, steps=method)
    require_choice("method", method, tuple(METHODS))
    return METHODS[method](**options)
