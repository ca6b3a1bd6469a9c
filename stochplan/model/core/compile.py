"""From the Pyomo model to matrices."""

from collections.abc import Iterable, Iterator
from typing import Any, get_args

import numpy as np
from pyomo.repn.standard_repn import generate_standard_repn
from scipy import sparse

from stochplan.case.economics import Running
from stochplan.errors import InputError, suggest
from stochplan.inputs.horizon import part_factor, scaled_prices
from stochplan.model.components.tariff import PRICED_PARTS
from stochplan.model.core.builder import Builder
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import NONE, FirstStage, Recourse, Terms
from stochplan.model.core.stage import Expr, Stage, columns_of

CONSTANT = (NONE, NONE)


class _Columns:
    """Gives each variable of a stage its column, and each datum, link or product of them an input column."""

    def __init__(self, stage: Stage, model: Builder | None = None) -> None:
        self.own = {id(variable): column for column, variable in enumerate(stage.variables.values())}
        self.inputs: dict[tuple[int, int], int] = {}
        self.given: dict[int, tuple[int, int]] = {}
        self.prices: dict[int, int] = {}
        self.products: list[tuple[int, int, int, float]] = []
        """Of an exact model: the row, own column, input column and coefficient of each."""
        self._pairs: list[tuple[int, int]] | None = [] if model and model.adjustments.is_exact else None
        if model:
            self.given = {id(symbol): (NONE, link) for link, (symbol, _) in enumerate(model.links)}
            for series, profile in enumerate(model.profiles):
                for step, symbol in enumerate(profile.steps):
                    datum = step * len(model.profiles) + series
                    if profile.is_price:
                        self.prices[id(symbol)] = datum
                    else:
                        self.given[id(symbol)] = (datum, NONE)
            for number, (steps, _) in enumerate(model.mixes.values()):
                for step, symbol in enumerate(steps):
                    self.given[id(symbol)] = ((len(model.profiles) + number) * stage.size + step, NONE)

    def __len__(self) -> int:
        return len(self.own) + len(self.inputs)

    def input(self, key: tuple[int, int]) -> int:
        return len(self.own) + self.inputs.setdefault(key, len(self.inputs))

    def expand(self, expression: Expr) -> tuple[float, list[tuple[int, int, float]]]:
        """The constant, and the other terms as (column, price, coefficient)."""
        form = generate_standard_repn(expression, quadratic=True)
        if form.nonlinear_expr is not None:
            raise TypeError(f"not linear: {expression}")
        terms = [
            (self.own[id(variable)], NONE, weight) if id(variable) in self.own else (*self._product([variable]), weight)
            for variable, weight in zip(form.linear_vars, form.linear_coefs, strict=True)
        ]
        for pair, weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
            terms.append((*self._product(pair), weight))
        return form.constant, terms

    def _product(self, factors: Iterable[Any]) -> tuple[int, int]:
        keys = [id(factor) for factor in factors]
        price = next((key for key in keys if key in self.prices), None)
        if price is not None:
            keys.remove(price)
        priced = NONE if price is None else self.prices[price]
        if len(keys) == 1 and keys[0] in self.own:
            return self.own[keys[0]], priced
        if self._pairs is not None and len(own := [key for key in keys if key in self.own]) == 1:
            self._pairs.append((self.own[own[0]], self.input(self.given[next(key for key in keys if key != own[0])])))
            return -len(self._pairs), priced
        if not all(key in self.given for key in keys):
            raise TypeError("a second-stage variable may be multiplied by a price only")
        data, links = ([self.given[key][side] for key in keys if self.given[key][side] != NONE] for side in (0, 1))
        if len(data) > 1 or len(links) > 1:
            raise TypeError("a product may hold one datum and one link")
        return self.input((max(data, default=NONE), max(links, default=NONE))), priced

    def rows(self, expressions: Iterable[Expr]) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The constants, and the rest as the arrays of a CSR matrix."""
        constants, starts, entries = list[float](), [0], []
        for expression in expressions:
            constant, terms = self.expand(expression)
            if self._pairs:
                self.products += [(len(constants), *self._pairs[-at - 1], weight) for at, _, weight in terms if at < 0]
                terms = [term for term in terms if term[0] >= 0]
            constants.append(constant)
            entries += terms
            starts.append(len(entries))
        column, price, weight = np.array(entries).reshape(-1, 3).T
        if (price != NONE).any():
            raise TypeError("a price may appear in costs and emissions only")
        return np.array(constants, dtype=float), (weight, column.astype(np.int32), np.array(starts, np.int32))

    def terms(self, expressions: Iterable[Expr], constant_column: int, factor: float = 1.0) -> Terms:
        entries = []
        for expression in expressions:
            constant, terms = self.expand(expression)
            entries += [*terms, (constant_column, NONE, constant)] if constant else terms
        column, price, weight = np.array(entries).reshape(-1, 3).T
        return Terms(column.astype(int), price.astype(int), weight * factor)

    def matrix(self, parts: tuple[np.ndarray, np.ndarray, np.ndarray]) -> sparse.csr_array:
        matrix = sparse.csr_array(parts, shape=(len(parts[2]) - 1, len(self)))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def constraints(self, stage: Stage, constants: np.ndarray, matrix: sparse.csr_array) -> Constraints:
        variables = list(stage.variables.values())
        bounds = np.array([variable.bounds for variable in variables] + [(0, 0)] * len(self.inputs), dtype=float)
        return Constraints(
            matrix=matrix,
            row_lower=np.where([row.has_lb() for row in stage.rows.values()], -constants, -np.inf),
            row_upper=-constants,
            lower=np.nan_to_num(bounds[:, 0], nan=-np.inf),
            upper=np.nan_to_num(bounds[:, 1], nan=np.inf),
            integer=np.array([variable.is_integer() for variable in variables] + [False] * len(self.inputs)),
        )


def compile_first_stage(model: Builder) -> FirstStage:
    columns = _Columns(model.plan)
    constants, rows = columns.rows(_bodies(model.plan))
    parts = {}
    for name, amounts in model.plan.costs.items():
        terms = columns.terms(amounts, 0, cost_factor(model, name))
        parts[name] = np.bincount(terms.column, terms.coefficient, len(columns))
    links = [[columns.own[id(variable)] for variable in variables] for _, variables in model.links]
    return FirstStage(
        constraints=columns.constraints(model.plan, constants, columns.matrix(rows)),
        cost_parts=parts,
        links=np.array(links, dtype=int).reshape(-1, model.plan.size).T,
        interior=np.array(model.link_interior),
        rules=model.plan.rules,
        purchases=tuple(name for name in parts if name in model.purchase_parts),
        implied=tuple(column for variables in model.implied_links for column in columns_of(variables)),
        nodes=tuple(model.plan.positions),
    )


def compile_recourse(model: Builder) -> Recourse:
    stage = model.operation
    columns = _Columns(stage, model)
    one = columns.input(CONSTANT)
    constants, rows = columns.rows(_bodies(stage))
    bound_constants, bounds = columns.rows(bound for _, bound in stage.varying_bounds)
    recorded = (by_step[step] for step in range(stage.size) for by_step in model.records.values())
    output_constants, outputs = columns.rows(recorded)
    parts = {name: columns.terms(amounts, one, cost_factor(model, name)) for name, amounts in stage.costs.items()}
    capped = columns.terms(model.emissions_kg, one)

    def with_constants(entries: tuple[np.ndarray, np.ndarray, np.ndarray], values: np.ndarray) -> sparse.csr_array:
        matrix, at = columns.matrix(entries), np.flatnonzero(values)
        return matrix + sparse.csr_array((values[at], (at, np.full(len(at), one))), shape=matrix.shape)

    datum, link = np.array(list(columns.inputs)).T
    return Recourse(
        constraints=columns.constraints(stage, constants, columns.matrix(rows)),
        input_datum=datum,
        input_link=link,
        mixes=_mixes(model),
        bounded=np.array([columns.own[id(variable)] for variable, _ in stage.varying_bounds], dtype=int),
        bounds=with_constants(bounds, bound_constants)[:, len(columns.own) :],
        cost_parts=parts,
        capped=capped,
        outputs=with_constants(outputs, output_constants),
        cones=np.array([[columns.own[id(each)] for each in cone] for cone in model.cones], dtype=int).reshape(-1, 4),
        products=np.array(columns.products).reshape(-1, 4),
    )


def compile_set(stage: Stage, outputs: Iterable[Expr]) -> tuple[Constraints, sparse.csr_array]:
    """A stage without data or links, and the map from its columns to some expressions without constants."""
    columns = _Columns(stage)
    constants, rows = columns.rows(_bodies(stage))
    return columns.constraints(stage, constants, columns.matrix(rows)), columns.matrix(columns.rows(outputs)[1])


def _mixes(model: Builder) -> sparse.csr_array:
    steps, profiles = model.operation.size, len(model.profiles)
    matrix = sparse.lil_array((len(model.mixes) * steps, steps * profiles + 1))
    for number, (_, weights) in enumerate(model.mixes.values()):
        used = np.flatnonzero(weights[1:])
        for step in range(steps):
            matrix[number * steps + step, [*(step * profiles + used), steps * profiles]] = [
                *weights[1:][used],
                weights[0],
            ]
    return matrix.tocsr()


def check_named_costs(model: Builder) -> None:
    parts = [*model.plan.costs, *model.operation.costs]
    for name in model.case.economics.levelised:
        if name not in parts:
            raise InputError(f"economics.levelised.{name}: this case has no such cost. {suggest(name, parts)}")
    prices = [*get_args(Running), *sorted(model.purchase_parts)]
    for name, key in scaled_prices(model.case).items():
        if name not in prices:
            raise InputError(f"{key}: this case has no such price. {suggest(name, prices)}")


def cost_factor(model: Builder, name: str) -> float:
    return 1.0 if name in PRICED_PARTS else part_factor(model.case.economics, name, name not in model.purchase_parts)


def _bodies(stage: Stage) -> Iterator[Expr]:
    return (row.body for row in stage.rows.values())
