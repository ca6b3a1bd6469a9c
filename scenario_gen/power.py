"""Weather to power, per unit of rated power."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

# The system losses that NREL's PVWatts assumes.
PV_LOSS_SHARE = 0.14
# From cut-in to rated speed, in equal steps. This is the IEC class II composite of NREL's WIND Toolkit at 3 to 12 m/s,
# with its ends of 0.005 and 0.994 rounded.
POWER_CURVES = {
    "generic": (0.0, 0.0423, 0.1031, 0.1909, 0.3127, 0.4731, 0.6693, 0.8554, 0.9641, 1.0),
    "linear": (0.0, 1.0),
}


def wind_output(
    speed_m_s: ArrayLike,
    *,
    measured_height_m: float = 10.0,
    hub_height_m: float = 80.0,
    shear_exponent: float = 1 / 7,
    cut_in_m_s: float = 3.0,
    rated_m_s: float = 12.0,
    cut_out_m_s: float = 25.0,
    power_curve: Sequence[tuple[float, float]] | Literal["generic", "linear"] | None = "generic",
) -> np.ndarray:
    """A turbine's output, which rises from cut-in to rated speed and is zero from cut-out.

    It rises as a real turbine's does (`generic`), or in the straight line of de Lima et al. (`linear`), which
    overstates the yield. A `power_curve` of speeds and powers in any unit replaces both, and the three speeds. The
    output is 0 outside its speeds.

    The speed is lifted to the hub by the power law, whose usual exponent for open land is 1/7.
    The default speeds are assumed values, typical of multi-megawatt turbines.
    """
    hub_m_s = np.asarray(speed_m_s, dtype=float) * (hub_height_m / measured_height_m) ** shear_exponent
    if power_curve and not isinstance(power_curve, str):
        speeds_m_s, powers = np.array(power_curve).T
        return np.asarray(np.interp(hub_m_s, speeds_m_s, powers / powers.max(), left=0.0, right=0.0))
    shape = POWER_CURVES[str(power_curve or "generic")]
    ramp = np.interp(hub_m_s, np.linspace(cut_in_m_s, rated_m_s, len(shape)), shape)
    return np.where(hub_m_s >= cut_out_m_s, 0.0, ramp)


def pv_output(
    irradiance_w_m2: ArrayLike,
    air_temperature_c: ArrayLike,
    *,
    noct_c: float = 45.0,
    power_change_per_k: float = -0.004,
    loss_share: float = PV_LOSS_SHARE,
) -> np.ndarray:
    """A PV plant's output, with the cell temperature from the nominal operating cell temperature.

    These are pvlib's Ross and PVWatts models. The defaults are assumed, typical of crystalline silicon.
    The inverter clips the output at the rated power, after the system's losses. de Lima et al. count no losses.
    """
    import pvlib

    irradiance = np.maximum(np.asarray(irradiance_w_m2, dtype=float), 0.0)
    cell_c = pvlib.temperature.ross(irradiance, np.asarray(air_temperature_c, dtype=float), noct=noct_c)
    return np.clip(pvlib.pvsystem.pvwatts_dc(irradiance, cell_c, 1.0, power_change_per_k) * (1 - loss_share), 0.0, 1.0)
