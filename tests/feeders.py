"""Random radial feeders, and an AC power flow for them that shares no code with the product."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from cases import write_case

KV = 10.0
CABLES = {
    "thin": {"rating_a": 170, "cost_per_km": 20000, "r_ohm_per_km": 0.31, "x_ohm_per_km": 0.2},
    "thick": {"rating_a": 330, "cost_per_km": 34000, "r_ohm_per_km": 0.1, "x_ohm_per_km": 0.11},
}
# A dark peak and a sunny low.
LOAD, SUN = [1.0, 0.25] * 12, [0.0, 1.0] * 12


@dataclass
class Feeder:
    parent: list[int]
    km: np.ndarray
    load_kw: np.ndarray
    generation_kw: np.ndarray
    """By bus. Bus 0 is the source, and every other is fed by one line of 0.6 + 0.35j ohm/km and 110 A."""

    def write(self, folder, **tables):
        folder.mkdir(parents=True, exist_ok=True)
        names = [f"b{bus}" for bus in range(len(self.parent))]
        buses = {"bus": names, "voltage_kv": KV, "load_kw": self.load_kw, "load_kvar": 0.3 * self.load_kw}
        buses |= {"generation_kw": self.generation_kw, "source_voltage_pu": [1.0] + [None] * (len(names) - 1)}
        pd.DataFrame(buses).to_csv(folder / "buses.csv", index=False)
        lines = {"from_bus": [names[bus] for bus in self.parent], "to_bus": names, "length_km": self.km}
        lines |= {"r_ohm": 0.6 * self.km, "x_ohm": 0.35 * self.km, "rating_a": 110}
        pd.DataFrame(lines)[1:].to_csv(folder / "lines.csv", index=False)
        content = {
            "grid": {"source": "buses.csv"},
            "time": {"hours": 2},
            "load": {"profile": LOAD},
            "generation": {"profile": SUN},
            "energy": {"price_per_kwh": 0.01, "export_price_share": 1},
            "economics": {"years_per_period": 1, "discount_rate": 0},
        }
        return write_case(folder, {key: content.get(key, {}) | tables.get(key, {}) for key in content | tables})

    def power_flow(self, ohm, hour):
        """Backward-forward sweep: the voltages in p.u., the currents in A, and the source's kW."""
        drawn_mva = (self.load_kw * LOAD[hour] * (1 + 0.3j) - self.generation_kw * SUN[hour]) / 1000
        voltage = np.ones(len(self.parent), dtype=complex)
        for _ in range(40):
            current = np.conj(drawn_mva / voltage)
            for bus in range(len(voltage) - 1, 0, -1):
                current[self.parent[bus]] += current[bus]
            for bus in range(1, len(voltage)):
                voltage[bus] = voltage[self.parent[bus]] - ohm[bus] / KV**2 * current[bus]
        return np.abs(voltage), np.abs(current) * 1000 / np.sqrt(3) / KV, current[0].real * 1000


def random_feeder(seed, buses=5):
    rng = np.random.default_rng(seed)
    parent = [0, *(int(rng.integers(max(bus - 2, 0), bus)) for bus in range(1, buses))]
    is_fed = np.arange(buses) > 0
    generation_kw = rng.uniform(900, 1500, buses) * is_fed * (rng.random(buses) < 0.4)
    generation_kw[-1] = max(generation_kw[-1], 300)
    return Feeder(
        parent,
        rng.uniform(1.5, 4, buses).round(1),
        rng.uniform(300, 700, buses).round() * is_fed,
        generation_kw.round(),
    )
