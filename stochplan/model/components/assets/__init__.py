"""What could be built. An asset that feeds or draws power marks its function with `adds`, and is then found."""

import pkgutil
from collections.abc import Callable
from importlib import import_module

from stochplan.case.asset_kinds import KINDS
from stochplan.model.core.builder import Builder

AddAsset = Callable[[Builder], None]
_REGISTERED: dict[str, AddAsset] = {}


def adds(asset: str) -> Callable[[AddAsset], AddAsset]:
    """Marks the function that declares an asset to a model. It is called whether or not the case has its table."""
    return lambda function: _REGISTERED.setdefault(KINDS[asset].name, function)


def add_assets(model: Builder) -> None:
    """Calls all marked functions of this package, in the order of the case's tables."""
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    for asset in (each for each in KINDS if each in _REGISTERED):
        _REGISTERED[asset](model)
