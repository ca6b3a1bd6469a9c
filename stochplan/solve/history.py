"""The rows of `convergence.csv`, and their lines in the log."""

Row = dict[str, float | int | str | None]
HEDGING_FIGURES = ("hedging_bound", "primal_residual", "dual_residual", "rho")
BOUNDS = ("lower_bound", "gap", "hedging_bound")


def log_line(row: Row) -> str:
    def text(name: str, style: str = ",.0f") -> str:
        return "-" if row[name] is None else format(row[name], style)

    line = (
        f"iteration {row['iteration']:3}  {row['phase']:9} scenarios {row['scenarios']:<5} "
        f"bound {text('lower_bound'):>13}  cost {text('cost'):>13}  gap {text('gap', '.3%'):>8}  "
        f"estimate {text('estimate'):>13}"
    )
    if row["primal_residual"] is None:
        return line
    residuals = f"{text('primal_residual', '.1e')} {text('dual_residual', '.1e')}"
    return f"{line}  hedging_bound {text('hedging_bound'):>13}  residuals {residuals}  rho {text('rho', '.2g')}"
