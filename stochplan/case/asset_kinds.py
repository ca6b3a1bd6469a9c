"""All kinds of asset, gathered from the tables of the case."""

from collections.abc import Callable, Iterator
from typing import Any, get_args

from stochplan.case.asset_kind import AssetKind
from stochplan.case.base import Table
from stochplan.case.schema import Case


def _kinds_in(annotation: Any) -> Iterator[AssetKind]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield from annotation.asset_kinds
    for inner in get_args(annotation):
        yield from _kinds_in(inner)


_FOUND = [(key, kind) for key, field in Case.model_fields.items() for kind in _kinds_in(field.annotation)]
KINDS = {kind.name: kind for _, kind in _FOUND}
"""By name, in the order of the case's tables."""
TABLE_OF = {kind.name: key for key, kind in _FOUND if kind.is_built}
"""The key of the table that offers each asset which can be built."""


def assets_that(has_trait: Callable[[AssetKind], object]) -> tuple[str, ...]:
    return tuple(name for name, kind in KINDS.items() if has_trait(kind))


NOT_BUILT = assets_that(lambda kind: not kind.is_built)
ON_BRANCHES = assets_that(lambda kind: kind.place == "branch")
AT_SITES = assets_that(lambda kind: kind.place == "site")
