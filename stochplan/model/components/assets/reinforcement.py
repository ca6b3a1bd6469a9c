"""The ratings of lines and transformers, and their reinforcement from a catalogue."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from scenario_gen.words import listed
from stochplan.case.remedies import Reinforcement
from stochplan.errors import InputError, suggest
from stochplan.grid.catalogue import Upgrade, can_help, check_catalogue, upgrades
from stochplan.grid.circuits import circulating_shunts, joined, named_apart, with_circuits
from stochplan.grid.network import Branch, Circuit, Grid
from stochplan.inputs.given import Row, plain
from stochplan.model.components.assets.circuit_states import ASSET, CircuitStates
from stochplan.model.components.assets.steps import weighted
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import BranchChoice, Limit, Operation, Shunt
from stochplan.model.formulations.network import Network, SteppedLimit, limit_chosen_current, limit_current

MOST_EXISTING = 100


@dataclass(frozen=True)
class Candidate:
    """A branch that the plan may change."""

    choice: CircuitStates
    options: list[Branch]
    """What it is in each of the states."""


def add_reinforcement(model: Builder) -> dict[int, Candidate]:
    """The candidates by branch. Any that the catalogue improves is one, since lower losses alone may pay for it."""
    table, candidates = model.case.reinforcement, dict[int, Candidate]()
    if table is None:
        return candidates
    check_catalogue(model.grid, table)
    model.grid = grid = _with_existing(model, table)
    named = [grid.branch_index(name, "reinforcement.branches") for name in table.branches or ()]
    committed = [grid.branch_index(row.location, row.place) for row in model.given.committed if row.asset == ASSET]
    for index in range(len(grid.branches)) if table.branches is None else sorted({*named, *committed}):
        circuits = grid.circuits[index]
        fitting = [upgrades(grid, each, table) for each in circuits]
        replacements = [_improvements(grid, *each) for each in zip(circuits, fitting, strict=True)]
        additions = [each for each in fitting[0] if each.parallel]
        if any(replacements) or additions:
            candidates[index] = _offer(model, index, CircuitStates(model, index, replacements, additions))
        elif index in named and not any(model.given.at(ASSET, each.name) for each in circuits):
            raise InputError(
                f"reinforcement.branches: nothing in the catalogue has a higher rating or a lower impedance than "
                f"'{circuits[0].name}' at its voltage. Add such an entry, "
                "or remove the branch from the list."
            )
    if candidates:
        model.grid_changes.append(partial(_with_planned_circuits, candidates))
    _warn_of_doubts(model, table, candidates)
    return candidates


def limit_branches(model: Builder, network: Network, candidates: dict[int, Candidate]) -> None:
    """Keep every current within the rating of the conductor that is in service."""
    for index, current in sorted(network.currents.items()):
        branch = model.grid.branches[index]
        limit = Limit("current", branch.name)
        if index in model.branch_choices:
            limit_chosen_current(model, current, limit, model.branch_choices[index])
        elif index in candidates:
            ratings_pu = np.array([each.rating_pu for each in candidates[index].options])
            SteppedLimit(model, current, limit, weighted(ratings_pu, candidates[index].choice.in_service), ratings_pu)
        else:
            limit_current(model, current, limit, branch.rating_pu)


def _improvements(grid: Grid, old: Circuit, fitting: list[Upgrade]) -> list[Upgrade]:
    """The replacements that carry more than a circuit does, or have a lower impedance."""
    alone = joined([old], grid.name)
    return [each for each in fitting if not each.parallel and can_help(alone, each.circuit.branch)]


def _with_existing(model: Builder, table: Reinforcement) -> Grid:
    """Each file is a plan for the grid that the files before it have left."""
    grid, rows = model.grid, model.given.take([row for row in model.given.rows if row.asset == ASSET])
    for file in sorted({row.file for row in rows}):
        changed: dict[int, list[Circuit]] = {}
        for row in sorted((row for row in rows if row.file == file), key=lambda row: row.period):
            index, at = grid.circuit_index(row.location, row.place)
            circuits = changed.setdefault(index, list(grid.circuits[index]))
            new = _entry(row, upgrades(grid, grid.circuits[index][at], table))
            if not new.parallel:
                circuits[at] = new.circuit
            elif row.quantity == round(row.quantity) <= MOST_EXISTING:
                circuits += [new.circuit] * round(row.quantity)
            else:
                raise InputError(
                    f"{row.place}: the quantity {row.quantity:g} should be a whole number up to {MOST_EXISTING}."
                )
        grid = with_circuits(grid, {index: named_apart(circuits) for index, circuits in changed.items()})
    return grid


def _entry(row: Row, fitting: list[Upgrade]) -> Upgrade:
    found = [each for each in fitting if plain(row.option) in (plain(each.name), "")]
    if len(found) != 1:
        raise InputError(
            f"{row.place}: the catalogue in [reinforcement] has no '{row.option}' for '{row.location}'. "
            f"{suggest(row.option, [each.name for each in fitting])}"
        )
    return found[0]


def _offer(model: Builder, index: int, choice: CircuitStates) -> Candidate:
    old = model.grid.branches[index]
    options = [old, *(joined(each, model.grid.name, old.ratio) for each in choice.states[1:])]
    model.highest_ratings_pu[index] = max(each.rating_pu for each in options)
    if any((each.impedance_pu, each.shunt_pu) != (old.impedance_pu, old.shunt_pu) for each in options):
        new = [model.link(in_service, 1.0, interior=1 / len(options)) for in_service in choice.in_service[1:]]
        model.branch_choices[index] = BranchChoice(options, [1.0 - sum(new), *new])
        _add_circulation(model, choice, model.branch_choices[index])
    return Candidate(choice, options)


def _add_circulation(model: Builder, circuits: CircuitStates, choice: BranchChoice) -> None:
    """What each state changes in the current that circulates between transformers of unequal ratios."""
    old, *shunts = (circulating_shunts(*each) for each in zip(circuits.states, choice.options, strict=True))
    for bus in old:
        for state, in_service in zip(shunts, choice.in_service[1:], strict=True):
            if fed_mva := complex(-(state[bus] - old[bus]).conjugate()):
                model.shunts.append(Shunt.of("circulation", choice.options[0].name, bus, fed_mva, [(in_service, 1.0)]))


def _warn_of_doubts(model: Builder, table: Reinforcement, candidates: dict[int, Candidate]) -> None:
    offered = {each.option for each in model.decisions if each.asset == ASSET}
    offered |= {row.option for row in model.given.rows if row.asset == ASSET}
    for key, entries in (("conductors", table.conductors), ("transformers", table.transformers)):
        if idle := [name for name in entries if name not in offered]:
            place = f"reinforcement.{key}" + f".{idle[0]}" * (len(idle) == 1 < len(entries))
            model.inputs.warn(f"{place}: has no effect, since {listed(idle)} would improve no candidate branch.")
    lines = [each.options[0] for each in candidates.values() if not each.options[0].is_transformer]
    if unmeasured := [line.name for line in lines if not line.length_km]:
        model.inputs.warn(
            f"reinforcement: lines without a length count as 1 km, for the cost and the impedance of a new conductor: "
            f"{listed(unmeasured, 4)}. Give the grid their length_km."
        )


def _with_planned_circuits(candidates: dict[int, Candidate], grid: Grid, operation: Operation, node: int) -> Grid:
    planned = {index: each.choice.planned(operation, node) for index, each in candidates.items()}
    return with_circuits(grid, {index: each for index, each in planned.items() if each != grid.circuits[index]})
