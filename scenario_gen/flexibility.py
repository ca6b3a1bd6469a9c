"""How far charging can be shifted within the stays, as hourly limits for groups of sessions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from scenario_gen.charging import COLUMNS, ChargingSessions

# Like sessions share a group. An hour of charging at full power counts about as much as three of arrival or departure.
DURATION_WEIGHT, LONGEST_STAY_H = 6.0, 36
# The flows are whole numbers, and the largest of them stays below this.
FLOW_UNITS = 1e9
ROUNDING_KWH = 1e-6


@dataclass(frozen=True)
class ShiftLimits:
    """By hour. A load can follow `power_kw` only if it stays below `most_kw`, and if its backlog, the running sum of
    `earliest_kw - power_kw`, stays from 0 to `most_backlog_kwh`."""

    earliest_kw: np.ndarray
    most_kw: np.ndarray
    most_backlog_kwh: np.ndarray


@dataclass(frozen=True)
class _Slots:
    """One entry for each hour of each stay."""

    session: np.ndarray
    hour: np.ndarray
    """It runs on past the last, though that is the first again."""
    most_kwh: np.ndarray
    energy_kwh: np.ndarray
    """By session, as is the power."""
    power_kw: np.ndarray

    @classmethod
    def of(cls, sessions: ChargingSessions) -> "_Slots":
        table = sessions.table
        plug_in_h, unplug_h, energy_kwh, power_kw = table.loc[table["plug_in_h"] >= 0, list(COLUMNS)].to_numpy().T
        first = plug_in_h.astype(int)
        counts = np.maximum(np.ceil(unplug_h).astype(int) - first, 1)
        session = np.repeat(np.arange(len(first)), counts)
        hour = first[session] + np.arange(len(session)) - (np.cumsum(counts) - counts)[session]
        overlap_h = np.minimum(hour + 1, unplug_h[session]) - np.maximum(hour, plug_in_h[session])
        return cls(session, hour, overlap_h * power_kw[session], energy_kwh, power_kw)


@dataclass(frozen=True)
class Carried:
    """By hour: how far the stays that cross a border can depart from their cheapest division, in one direction."""

    most_kw: np.ndarray
    energy_kwh: np.ndarray
    """Its sum over a span limits the energy in that span."""


class Flexibility:
    """Limits on hours that wrap round. They are necessary but not sufficient: one car can lend another its time.

    The hours fall into spans, one of which starts at `first_hour`. A single span is a ring, and has no border.
    Otherwise a stay that crosses a border divides its energy in advance: with an `evenness` of 0 as its cheapest hours
    by `price` would, and with 1 in proportion to its time on each side.
    """

    def __init__(
        self, sessions: ChargingSessions, first_hour: int, span_hours: int, price: np.ndarray, evenness: float = 0.0
    ) -> None:
        self._slots = slots = _Slots.of(sessions)
        self._hours, self._first_hour, self._span_hours = len(sessions.hours), first_hour, span_hours
        span = (slots.hour - first_hour) // span_hours * (span_hours < self._hours)
        self._piece = _numbered(slots.session, span)
        self._cheapest_kwh = _cheapest_kwh(slots, price[slots.hour % self._hours])
        even_kwh = (
            slots.most_kwh * (slots.energy_kwh / np.bincount(slots.session, slots.most_kwh).clip(1e-12))[slots.session]
        )
        self._energy_kwh = self._in_piece((1 - evenness) * self._cheapest_kwh + evenness * even_kwh)

    def carried(self) -> tuple[Carried, Carried]:
        """What a span can leave to its neighbours, and what it can take over from them.

        Any schedule of a car is one that keeps its cheapest division, less energy in hours that the cheapest schedule
        uses, or plus energy in hours that it does not fill. Valuing both at their hour's price therefore never comes
        to more than they are worth on the other side of the border.
        """
        slots, used_kwh = self._slots, self._cheapest_kwh
        free_kwh = slots.most_kwh - used_kwh
        carried = []
        for own_kwh, other_kwh in ((used_kwh, free_kwh), (free_kwh, used_kwh)):
            here_kwh = self._in_piece(own_kwh)
            elsewhere_kwh = np.bincount(slots.session, other_kwh)[slots.session] - self._in_piece(other_kwh)
            movable_kwh = np.minimum(here_kwh, elsewhere_kwh)
            movable_kwh *= movable_kwh > ROUNDING_KWH
            parts = np.minimum(own_kwh, movable_kwh), movable_kwh * own_kwh / here_kwh.clip(1e-12)
            carried.append(Carried(*(np.bincount(slots.hour % self._hours, part, self._hours) for part in parts)))
        return carried[0], carried[1]

    def _in_piece(self, by_slot: np.ndarray) -> np.ndarray:
        """For each slot, the sum over the part of its stay that lies in the same span."""
        return np.asarray(np.bincount(self._piece, by_slot)[self._piece])

    def most_kw_in_turn(self, order: np.ndarray) -> np.ndarray:
        """By hour: the load if the cars of each span fill its hours in this order. No load gets ahead of that."""
        slots, turn = self._slots, np.argsort(order)[(self._slots.hour - self._first_hour) % self._span_hours]
        by_turn = np.lexsort((turn, self._piece))
        most_kwh, energy_kwh = slots.most_kwh[by_turn], self._energy_kwh[by_turn]
        taken_kwh = (energy_kwh - _running(most_kwh, self._piece) + most_kwh).clip(0, most_kwh)
        return np.bincount(slots.hour[by_turn] % self._hours, taken_kwh, self._hours)

    def by_group(self, groups: int) -> list[ShiftLimits]:
        """For up to so many groups of like sessions."""
        return _group_limits(self._slots, self._piece, self._energy_kwh, self._first_hour, self._hours, groups)


def _group_limits(
    slots: _Slots, piece: np.ndarray, energy_kwh: np.ndarray, first_hour: int, hours: int, groups: int
) -> list[ShiftLimits]:
    so_far = _running(slots.most_kwh, piece)
    earliest = np.minimum(so_far, energy_kwh)
    latest = np.maximum(energy_kwh - (np.bincount(piece, slots.most_kwh)[piece] - so_far), 0.0)
    parts = (
        earliest - np.minimum(so_far - slots.most_kwh, energy_kwh),
        np.minimum(slots.most_kwh, energy_kwh),
        earliest - latest,
    )
    first = np.flatnonzero(np.diff(piece, prepend=-1))
    arrival = (slots.hour[first] - first_hour) % 24
    stay_h, duration_h = np.bincount(piece), (energy_kwh / slots.power_kw[slots.session])[first]
    traits = [
        arrival,
        arrival + stay_h.clip(0, LONGEST_STAY_H),
        np.round(DURATION_WEIGHT * np.sqrt(duration_h.clip(0))),
    ]
    group, limits = _grouped(np.column_stack(traits), energy_kwh[first], groups)[piece], []
    for own in (group == number for number in np.unique(group)):
        earliest_kw, most_kw, backlog_kwh = (
            np.bincount(slots.hour[own] % hours, part[own].clip(0), hours) for part in parts
        )
        limits.append(
            ShiftLimits(earliest_kw, np.maximum(most_kw, earliest_kw), backlog_kwh * (backlog_kwh > ROUNDING_KWH))
        )
    return limits


def followed_share(sessions: ChargingSessions, power_kw: np.ndarray) -> float:
    """The most of their energy that the sessions can draw within this hourly load, by a maximum flow."""
    slots = _Slots.of(sessions)
    total_kwh = slots.energy_kwh.sum()
    return min(float(_followed_kwh(slots, power_kw).sum() / total_kwh), 1.0) if total_kwh else 1.0


def nearest_load_kw(sessions: ChargingSessions, power_kw: np.ndarray, order: np.ndarray) -> np.ndarray:
    """An hourly load that the sessions can really draw, and that keeps within `power_kw` as far as possible.

    A car takes the rest of its energy in the hours of its stay in which `order` is lowest.
    """
    slots, hours = _Slots.of(sessions), len(power_kw)
    taken_kwh = np.minimum(_followed_kwh(slots, power_kw), slots.most_kwh)
    left_kwh = (slots.energy_kwh - np.bincount(slots.session, taken_kwh)).clip(0)
    rest = replace(slots, most_kwh=slots.most_kwh - taken_kwh, energy_kwh=left_kwh)
    return np.bincount(slots.hour % hours, taken_kwh + _cheapest_kwh(rest, order[slots.hour % hours]), hours)


def _followed_kwh(slots: _Slots, power_kw: np.ndarray) -> np.ndarray:
    """By slot, in a maximum flow from the sessions to the hours."""
    hours, cars, unit_kwh = len(power_kw), len(slots.energy_kwh), (slots.energy_kwh.sum() or 1.0) / FLOW_UNITS
    source, sink, hour = cars + hours, cars + hours + 1, cars + slots.hour % hours
    start = np.concatenate([np.full(cars, source), slots.session, cars + np.arange(hours)])
    end = np.concatenate([np.arange(cars), hour, np.full(hours, sink)])
    capacity = sparse.csr_array(
        (np.concatenate([slots.energy_kwh, slots.most_kwh, power_kw.clip(0)]), (start, end)), (sink + 1, sink + 1)
    )
    units = np.rint(np.minimum(capacity.data / unit_kwh, FLOW_UNITS)).astype(np.int32)
    graph = sparse.csr_array(
        (units, capacity.indices.astype(np.int32), capacity.indptr.astype(np.int32)), capacity.shape
    )
    flow = sparse.csr_array(maximum_flow(graph, source, sink).flow)
    # A stay that is longer than all hours meets some twice, and those slots share one edge.
    share = slots.most_kwh / np.maximum(capacity[slots.session, hour], 1e-12)
    return np.asarray(flow[slots.session, hour] * share * unit_kwh)


def _grouped(traits: np.ndarray, energy_kwh: np.ndarray, groups: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    kinds, kind = np.unique(traits, axis=0, return_inverse=True)
    if len(kinds) <= groups:
        return kind.ravel()
    with threadpool_limits(1):
        means = KMeans(groups, n_init=3, random_state=0)
        labels = means.fit_predict(kinds, sample_weight=np.bincount(kind.ravel(), energy_kwh.clip(1e-9)))
    return np.asarray(labels[kind.ravel()])


def _cheapest_kwh(slots: _Slots, price: np.ndarray) -> np.ndarray:
    """What each slot takes if every session fills its cheapest hours first."""
    order = np.lexsort((price, slots.session))
    session, most_kwh = slots.session[order], slots.most_kwh[order]
    tie = _numbered(session, price[order])
    before_kwh = _running(most_kwh, session) - _running(most_kwh, tie)
    share = (slots.energy_kwh[session] - before_kwh) / np.maximum(np.bincount(tie, most_kwh)[tie], 1e-12)
    taken_kwh = np.empty(len(order))
    taken_kwh[order] = share.clip(0, 1) * most_kwh
    return taken_kwh


def _numbered(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each run of entries that agree in both keys."""
    return np.asarray(np.cumsum((np.diff(first, prepend=first[:1]) != 0) | (np.diff(second, prepend=second[:1]) != 0)))


def _running(values: np.ndarray, run: np.ndarray) -> np.ndarray:
    """The running sum within each run. Their numbers rise."""
    total = np.cumsum(values)
    return np.asarray(total - (total - values)[np.searchsorted(run, run)])
