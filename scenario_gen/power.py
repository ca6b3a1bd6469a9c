"""Weather to power, per unit of rated power (de Lima et al., equations 38 to 40)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


def wind_output(
    speed_m_s: ArrayLike,
    *,
    measured_height_m: float = 10.0,
    hub_height_m: float = 80.0,
    shear_exponent: float = 1 / 7,
    cut_in_m_s: float = 3.0,
    rated_m_s: float = 12.0,
    cut_out_m_s: float = 25.0,
    power_curve: Sequence[tuple[float, float]] | None = None,
) -> np.ndarray:
    """A turbine's output: linear from cut-in to rated speed, and zero from cut-out.

    A `power_curve` of speeds and powers in any unit replaces that line. The output is 0 outside its speeds.

    The speed is lifted to the hub by the power law, whose usual exponent for open land is 1/7.
    The default speeds are assumed values, typical of multi-megawatt turbines.
    """
    hub_m_s = np.asarray(speed_m_s, dtype=float) * (hub_height_m / measured_height_m) ** shear_exponent
    if power_curve:
        speeds_m_s, powers = np.array(power_curve).T
        return np.asarray(np.interp(hub_m_s, speeds_m_s, powers / powers.max(), left=0.0, right=0.0))
    ramp = np.clip((hub_m_s - cut_in_m_s) / (rated_m_s - cut_in_m_s), 0.0, 1.0)
    return np.where(hub_m_s >= cut_out_m_s, 0.0, ramp)


def pv_output(
    irradiance_w_m2: ArrayLike,
    air_temperature_c: ArrayLike,
    *,
    noct_c: float = 45.0,
    power_change_per_k: float = -0.004,
    loss_share: float = 0.0,
) -> np.ndarray:
    """A PV plant's output, with the cell temperature from the nominal operating cell temperature.

    These are pvlib's Ross and PVWatts models. The defaults are assumed, typical of crystalline silicon.
    The inverter clips the output at the rated power, after the system's losses.
    """
    import pvlib

    irradiance = np.maximum(np.asarray(irradiance_w_m2, dtype=float), 0.0)
    cell_c = pvlib.temperature.ross(irradiance, np.asarray(air_temperature_c, dtype=float), noct=noct_c)
    return np.clip(pvlib.pvsystem.pvwatts_dc(irradiance, cell_c, 1.0, power_change_per_k) * (1 - loss_share), 0.0, 1.0)
