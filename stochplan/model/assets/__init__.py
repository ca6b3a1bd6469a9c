"""What could be built. An asset that feeds or draws power is a function in `ASSETS`."""

from stochplan.model.assets.plants import add_pv, add_wind

ASSETS = (add_pv, add_wind)
