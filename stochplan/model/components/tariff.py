"""What energy costs and earns at the substations, hour by hour."""

from dataclasses import dataclass

import numpy as np

from stochplan.inputs.horizon import part_factor
from stochplan.model.core.builder import Builder

IMPORT, EXPORT = PRICED_PARTS = ("energy_import", "energy_export")


@dataclass(frozen=True)
class Tariff:
    """Prices per kWh with their levelled rates, before growth."""

    import_per_kwh: np.ndarray
    export_per_kwh: np.ndarray
    co2_kg_per_kwh: np.ndarray

    @classmethod
    def of(cls, model: Builder) -> "Tariff":
        table, series = model.case.energy, model.inputs.series
        for_import, for_export = (part_factor(model.case.economics, part, True) for part in PRICED_PARTS)
        price = series(table.price_per_kwh, "energy.price_per_kwh")
        if table.export_price_per_kwh:
            export_price = series(table.export_price_per_kwh, "energy.export_price_per_kwh") * for_export
        else:  # a negative price is paid in full
            export_price = np.minimum(
                np.minimum(price * table.export_price_share, price) * for_export, price * for_import
            )
        return cls(price * for_import, export_price, series(table.co2_kg_per_kwh, "energy.co2_kg_per_kwh", lowest=0.0))

    @property
    def capped_export_per_kwh(self) -> np.ndarray:
        """The export price, but no more than that of an import."""
        return np.asarray(np.minimum(self.export_per_kwh, self.import_per_kwh))

    @property
    def is_ever_negative(self) -> bool:
        return bool(min(self.import_per_kwh.min(), self.export_per_kwh.min()) < 0)
