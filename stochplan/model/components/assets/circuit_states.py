"""The sets of circuits that a branch can come to have, and which of them a plan leaves in service."""

import math
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise, product

import numpy as np

from stochplan.errors import InputError
from stochplan.grid.catalogue import Upgrade
from stochplan.grid.circuits import named_apart
from stochplan.grid.network import Circuit
from stochplan.inputs.given import plain
from stochplan.model.components.assets.renewals import invest_until_removed
from stochplan.model.components.assets.steps import Steps, add_steps, weighted
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Operation

ASSET = "reinforcement"
# Each state is a copy of the branch's flow in every hour.
MOST_STATES = 1000


@dataclass(frozen=True)
class _Group:
    """Places for a circuit that have the same options. Only how many hold each option matters to the power flow."""

    options: list[list[Circuit | None]]
    """By place. The first is what exists, which is None for a place that is empty."""
    counts: np.ndarray
    """How many places hold each option but the first, as options by nodes."""

    @property
    def fillings(self) -> list[tuple[int, ...]]:
        """Each way to give every place an option, whatever their order. The first changes nothing."""
        return list(combinations_with_replacement(range(len(self.options[0])), len(self.options)))


class CircuitStates:
    """The decisions on one branch: each circuit may be replaced, and others may be added beside them.

    `states` has each set of circuits that differs electrically, the existing one first.
    `in_service` is 1 or 0, as states by nodes.
    """

    def __init__(self, model: Builder, index: int, replacements: list[list[Upgrade]], additions: list[Upgrade]) -> None:
        """`replacements` are by circuit."""
        self.circuits, self._bus = model.grid.circuits[index], model.grid.buses[model.grid.branches[index].to_bus].name
        self._replacements, self._additions = replacements, additions
        self._steps = {at: self._replace(model, at) for at, own in enumerate(replacements) if own}
        groups = [self._group(model, places) for places in self._alike()]
        self._added = np.empty((0, model.plan.size))
        if additions:
            groups.append(self._add(model))
        count = math.prod(math.comb(len(each.options) + len(each.counts), len(each.counts)) for each in groups)
        if count > MOST_STATES:
            raise InputError(
                f"reinforcement: the catalogue can make {count:,} sets of circuits of '{self.circuits[0].name}', and "
                f"the limit is {MOST_STATES:,}. Offer fewer entries, lower reinforcement.max_added_circuits, or leave "
                "this branch out of reinforcement.branches."
            )
        fillings = list(product(*(each.fillings for each in groups)))
        self.states = [self._state(groups, each) for each in fillings]
        is_one_place = len(groups) == 1 and len(groups[0].options) == 1 and not additions
        self.in_service = (
            next(iter(self._steps.values())).in_service if is_one_place else self._choose(model, groups, fillings)
        )

    def planned(self, operation: Operation, node: int) -> tuple[Circuit, ...]:
        """The circuits that a plan has in service at a node."""
        circuits = list(self.circuits)
        for at, steps in self._steps.items():
            if chosen := steps.chosen(operation)[node]:
                circuits[at] = self._replacements[at][chosen - 1].circuit
        for each, count in zip(self._additions, self._added, strict=True):
            circuits += [each.circuit] * round(operation.planned(count)[node])
        return named_apart(circuits)

    def _replace(self, model: Builder, at: int) -> Steps:
        options = self._replacements[at]
        details = {"bus": self._bus} | ({"branch": self.circuits[0].name} if at else {})
        steps = add_steps(model, ASSET, self.circuits[at].name, [each.name for each in options], **details)
        for each, installed, removed in zip(options, steps.installed[1:], steps.removed[1:], strict=True):
            invest_until_removed(model, ASSET, each.cost, each.life_years, installed, removed)
        return steps

    def _add(self, model: Builder) -> _Group:
        assert model.case.reinforcement
        name = self.circuits[0].name
        committed = [row for row in model.given.at(ASSET, name) if not row.is_existing]
        entries = {plain(each.name) for each in self._additions}
        given = sum(row.quantity for row in committed if plain(row.option) in entries)
        most = max(model.case.reinforcement.max_added_circuits, math.ceil(given))
        built = [model.decide(ASSET, name, each.name, most, bus=self._bus) for each in self._additions]
        for each, count in zip(self._additions, built, strict=True):
            model.invest(ASSET, each.cost * count, each.life_years)
        self._added = model.in_service(np.array(built))
        rule = f"{ASSET} at {name}: {{amount}} more circuits are added than reinforcement.max_added_circuits allows"
        model.plan.at_most(model.at_horizon(self._added.sum(axis=0)), most, rule)
        return _Group([[None, *(each.circuit for each in self._additions)]] * most, self._added)

    def _alike(self) -> list[list[int]]:
        """The circuits that can be replaced, in groups that differ only by name."""
        groups: dict[object, list[int]] = {}
        for at in self._steps:
            circuit = self.circuits[at]
            # Behind a breaker it matters which other circuits share it.
            breakers = tuple(
                (
                    each.at_to_bus,
                    each.rating_pu,
                    each if sum(each in other.switches for other in self.circuits) > 1 else None,
                )
                for each in circuit.switches
                if math.isfinite(each.rating_pu)
            )
            entries = tuple(each.name for each in self._replacements[at])
            groups.setdefault((replace(circuit.branch, name="", aliases=()), breakers, entries), []).append(at)
        return list(groups.values())

    def _group(self, model: Builder, places: list[int]) -> _Group:
        is_committed = any(
            not row.is_existing for at in places for row in model.given.at(ASSET, self.circuits[at].name)
        )
        if not (model.adjustments.any_plan or is_committed):
            for earlier, later in pairwise(places):  # of two equal plans, the one that replaces the earlier circuit
                model.plan.at_most(self._steps[earlier].in_service[0], self._steps[later].in_service[0])
        options: list[list[Circuit | None]] = [
            [self.circuits[at], *(each.circuit for each in self._replacements[at])] for at in places
        ]
        return _Group(options, np.sum([self._steps[at].in_service[1:] for at in places], axis=0))

    def _state(self, groups: list[_Group], fillings: tuple[tuple[int, ...], ...]) -> tuple[Circuit, ...]:
        circuits, added = {each.name: each for each in self.circuits}, []
        for group, filling in zip(groups, fillings, strict=True):
            for options, chosen in zip(group.options, filling, strict=True):
                if (new := options[chosen]) and options[0]:
                    circuits[new.name] = new
                elif new:
                    added.append(new)
        return (*circuits.values(), *added)

    def _choose(self, model: Builder, groups: list[_Group], fillings: list[tuple[tuple[int, ...], ...]]) -> np.ndarray:
        """Whole variables, since one circuit must not pass for half of none and half of two."""
        in_service = np.array([model.plan.variable(0, 1, integer=True) for _ in fillings])
        model.plan.equal(in_service.sum(axis=0), 1.0)
        for number, group in enumerate(groups):
            for option, count in enumerate(group.counts, 1):
                model.plan.equal(weighted([each[number].count(option) for each in fillings], in_service), count)
        return in_service
