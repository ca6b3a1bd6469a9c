"""Hosting capacities of tiny synthetic feeders with taps, judged in every hour by a power flow of its own.

    python -m benchmarks.hosting_trials 1000

A capacity is faulty if it fails in any hour of any period, or if up to 1% more holds in all.
"""

import argparse
import sys
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import stochplan
from stochplan.assess.hosting.capacity import hosting_capacity
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.parallel.stop import Stop

KV, HOURS = 10.0, 400
LIMITS_PU, TOLERANCE_PU, RATING_TOLERANCE = (0.95, 1.05), 0.001, 0.005
# A controller may rest at any step that is within this of the best.
DEAD_BAND_PU = 2.1e-4
ROUNDING = 2e-5


@dataclass(frozen=True)
class Feeder:
    """Arrays are by bus. Bus 0 is the source, and each other is fed by one line from an earlier bus."""

    parent: list[int]
    ohm: np.ndarray
    rating_a: np.ndarray
    load_kva: np.ndarray
    generation_kw: np.ndarray
    factors: np.ndarray
    """Hours by buses, for the loads. The source's column is that of the generators."""
    growth: list[float]
    source_pu: float
    taps: dict[int, tuple[int, float]]
    """The steps and their size for each regulator, by the bus that it holds at 1 p.u."""
    is_dispatched: bool

    @classmethod
    def random(cls, seed: int) -> "Feeder":
        rng = np.random.default_rng(seed)
        count = int(rng.integers(4, 8))
        is_fed = np.arange(count) > 0
        generation_kw = rng.uniform(200, 1100, count) * is_fed * (rng.random(count) < 0.3)
        generation_kw[-1] += 50
        regulated = rng.choice(np.arange(1, count), int(rng.integers(1, 3)), replace=False).tolist()
        return cls(
            parent=[0, *(int(rng.integers(max(bus - 2, 0), bus)) for bus in range(1, count))],
            ohm=rng.uniform(0.4, 1.3, count) + 1j * rng.uniform(0.3, 1.0, count),
            rating_a=rng.uniform(130, 330, count),
            load_kva=rng.uniform(100, 400, count) * (1 + 1j * rng.uniform(0, 0.6, count)) * is_fed,
            generation_kw=generation_kw,
            factors=rng.beta(2, 3, (HOURS, count)).round(3),
            growth=[1.0, float(rng.uniform(0.8, 1.3))][: int(rng.integers(1, 3))],
            source_pu=float(rng.uniform(0.99, 1.03)),
            taps={bus: (int(rng.integers(2, 5)), float(rng.choice([0.00625, 0.0125, 0.02]))) for bus in regulated},
            is_dispatched=bool(rng.random() < 0.3),
        )

    def write(self, folder: Path) -> Path:
        names = [f"b{bus}" for bus in range(len(self.parent))]
        buses = {"bus": names, "voltage_kv": KV, "load_kw": self.load_kva.real, "load_kvar": self.load_kva.imag}
        buses |= {"generation_kw": self.generation_kw, "source_voltage_pu": [self.source_pu] + [None] * len(names[1:])}
        lines = {"from_bus": [names[bus] for bus in self.parent], "to_bus": names, "rating_a": self.rating_a}
        lines |= {"r_ohm": self.ohm.real, "x_ohm": self.ohm.imag}
        series = pd.DataFrame(self.factors, columns=names).assign(
            time=pd.date_range("2023-06-01", periods=HOURS, freq="h")
        )
        for name, table in (("buses", pd.DataFrame(buses)), ("lines", pd.DataFrame(lines)[1:]), ("series", series)):
            table.to_csv(folder / f"{name}.csv", index=False)
        ranges = {f"b{self.parent[bus]}-b{bus}": {"steps": own[0], "step_pu": own[1]} for bus, own in self.taps.items()}
        taps = "dispatched" if self.is_dispatched else "voltage_control"
        profiles = {name: {"file": "series.csv", "column": name} for name in names}
        case = {
            "format": 1,
            "grid": {"source": "buses.csv", "taps": taps, "tap_ranges": ranges},
            "time": {"hours": HOURS},
            "ac": {"voltage_tolerance_pu": TOLERANCE_PU, "rating_tolerance": RATING_TOLERANCE},
            "generation": {"profile": profiles.pop("b0")},
            "load": {"profiles": profiles, "scale_by_period": self.growth},
            "economics": {"periods": len(self.growth)},
        }
        (folder / "case.toml").write_text(tomli_w.dumps(case))
        return folder / "case.toml"

    def excess(self, bus: int, added_kw: float) -> np.ndarray:
        """Settings of the taps by hours by limits, in shares of 0.05 p.u. and of a rating.

        It is infinite at a setting in which a controller would not rest.
        """
        hourly_kva = [
            self.factors * self.load_kva * each - self.factors[:, :1] * self.generation_kw for each in self.growth
        ]
        drawn_mva = np.vstack(hourly_kva).T[:, None, :] / 1000
        drawn_mva[bus] += added_kw / 1000
        positions = np.array(list(product(*(range(-steps, steps + 1) for steps, _ in self.taps.values()))))
        gain = np.ones((len(self.parent), len(positions), 1))
        for (at, (_, step_pu)), own in zip(self.taps.items(), positions.T, strict=True):
            gain[at, :, 0] += step_pu * own
        voltage_pu, current_pu = self._power_flow(drawn_mva, gain)
        loading = current_pu * np.maximum(gain, 1) * 1000 / np.sqrt(3) / KV / self.rating_a[:, None, None]
        limits = [(LIMITS_PU[0] - voltage_pu[1:]) / 0.05, (voltage_pu[1:] - LIMITS_PU[1]) / 0.05, loading[1:] - 1]
        excess = np.nan_to_num(np.moveaxis(np.concatenate(limits), 0, 2), nan=np.inf)
        for at, (steps, step_pu) in () if self.is_dispatched else self.taps.items():
            reachable_pu = (voltage_pu[at] / gain[at])[..., None] * (1 + step_pu * np.arange(-steps, steps + 1))
            excess[~(np.abs(voltage_pu[at] - 1) <= np.abs(reachable_pu - 1).min(axis=2) + DEAD_BAND_PU)] = np.inf
        return excess

    def _power_flow(self, drawn_mva: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sweeps, with an ideal regulator at the far end of each line. Each current is the one that leaves that."""
        voltage = np.full((*gain.shape[:2], drawn_mva.shape[2]), self.source_pu, dtype=complex)
        for _ in range(30):
            current, last = np.conj(drawn_mva / voltage), voltage[-1].copy()
            for at in range(len(self.parent) - 1, 0, -1):
                current[self.parent[at]] += current[at] * gain[at]
            for at in range(1, len(self.parent)):
                voltage[at] = (voltage[self.parent[at]] - self.ohm[at] / KV**2 * current[at] * gain[at]) * gain[at]
            if np.abs(voltage[-1] - last).max() < 1e-8:
                break
        return np.abs(voltage), np.abs(current)


def faults(seed: int, folder: Path) -> list[str]:
    """What is wrong with the capacities of one random feeder. Operated taps are only judged for holding."""
    feeder = Feeder.random(seed)
    model = build_model(Inputs(stochplan.load_case(feeder.write(folder))))
    nothing = model.idle_operation(np.zeros(len(model.program.first.cost)))
    buses, periods = list(range(len(feeder.parent))), list(range(len(feeder.growth)))
    table, _ = hosting_capacity(model.declared, nothing, buses, periods, 1.0, Stop())
    # What is broken already may stay so, or go up to the tolerance. The steps that the taps then had are not known.
    base = feeder.excess(0, 0.0)
    if feeder.is_dispatched:
        already = np.where(base.max(axis=2).min(axis=0)[:, None] > 0, np.inf, np.zeros(base.shape[1:]))
    else:
        already = base.max(axis=0, where=np.isfinite(base), initial=0.0)
    tolerance = np.repeat([TOLERANCE_PU / 0.05] * 2 + [RATING_TOLERANCE], len(feeder.parent) - 1)
    allowed = np.maximum(already, tolerance * (already > 0).any(axis=0)).clip(max=1e9)
    found = []
    for bus, (column, sign) in product(range(1, len(table)), (("load_kw", 1), ("generation_kw", -1))):
        kw = float(table[column][bus])
        if kw and (worst := (feeder.excess(bus, sign * kw) - allowed).max(axis=2).min(axis=0).max()) > ROUNDING:
            found.append(f"seed {seed}: {column} of {kw} at b{bus} breaks a limit by {worst:.2%} of its scale")
        if not (feeder.is_dispatched or already.any()) and bus == len(table) - 1:
            more = (feeder.excess(bus, sign * (kw * each + 0.02)).max(axis=2) for each in (1.001, 1.002, 1.01))
            if all(each.max(where=np.isfinite(each), initial=-1.0) < 0 for each in more):
                found.append(f"seed {seed}: {column} of {kw} at b{bus} is too low")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, help="how many feeders")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, faulty = parser.parse_args(), 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        with tempfile.TemporaryDirectory() as folder:
            found = faults(seed, Path(folder))
        faulty += bool(found)
        for each in found:
            print(each, flush=True)
    print(f"{faulty} of {arguments.count} feeders have a faulty capacity.")
    return int(faulty > 0)


if __name__ == "__main__":
    sys.exit(main())
