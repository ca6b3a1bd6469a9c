"""What could be built. An asset that feeds or draws power is a function in `ASSETS`."""

from stochplan.model.assets.capacitors import add_capacitors
from stochplan.model.assets.plants import add_pv, add_wind
from stochplan.model.assets.storage import add_storage

ASSETS = (add_pv, add_wind, add_storage, add_capacitors)
