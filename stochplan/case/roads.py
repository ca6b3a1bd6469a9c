"""The `ev.roads` table: a road network, its trips, and where it meets the grid."""

from typing import Self

from pydantic import Field, model_validator

from stochplan.case.base import File, Positive, Table


class Roads(Table):
    """A road network, its trips, and the bus of each of its nodes."""

    links: File
    """A TNTP network, or a table with `from_node`, `to_node`, `length` and optionally `one_way`."""
    nodes: File | None = None
    """A TNTP node file, or a table with `node` and optionally `x`, `y` and `weight`."""
    trips: File | None = None
    """A TNTP trips file, or a table with `origin`, `destination` and `trips`. Without it: a gravity model."""
    km_per_unit: Positive = 1.0
    """The kilometres in one unit of `length`."""
    gravity_exponent: float = Field(1.5, ge=0, le=10)
    """Gravity model: trips go with the product of two nodes' weights, over their distance to this power."""
    node_buses: File | None = None
    """A table with `node`, `bus` and optionally `distance_km`. A node that it leaves out takes the bus of the
    listed node that is nearest by road. Without the table, each node takes the nearest bus by coordinates."""
    bus_coordinates: File | None = None
    """A table with `bus`, `x` and `y`, in place of the grid's own coordinates."""
    fit_coordinates: bool = False
    """Shift and stretch the nodes' coordinates onto the rectangle that the buses span, if their units differ."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trips:
            self.refuse_unused(("gravity_exponent",), "beside a trips file")
        if self.nodes is None:
            self.refuse_unused(("fit_coordinates",), "without a nodes file")
            if self.trips is None:
                raise ValueError("give a trips file, or a nodes file with a weight for the gravity model")
            if self.node_buses is None:
                raise ValueError("give node_buses, or a nodes file with x and y to find the nearest buses")
        return self
