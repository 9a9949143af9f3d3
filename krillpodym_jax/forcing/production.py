"""Sunlight, and the primary production that it drives."""

import numpy as np
from jaxtyping import Float

SOLAR_CONSTANT = 1361.0  # W m⁻²
CLOUD_TRANSMISSION = 0.45  # the share that reaches the surface of the cloudy Southern Ocean
PHOTONS = 0.43 * 4.57e-6 * 86_400  # mol m⁻² day⁻¹ of photosynthetic light in 1 W m⁻² of sunlight

Values = Float[np.ndarray, "..."]


def sunlight(latitude: Values, day: Values | float) -> tuple[Values, Values]:
    """Day length in hours and surface light in mol m⁻² day⁻¹, `day` days into the year."""
    phi = np.radians(latitude)
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (day + 10) / 365)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    height = sunset * np.sin(phi) * np.sin(declination)
    height += np.cos(phi) * np.cos(declination) * np.sin(sunset)
    nearness = 1 + 0.033 * np.cos(2 * np.pi * (day - 3) / 365)
    top = SOLAR_CONSTANT * nearness * height / np.pi
    return 24 * sunset / np.pi, PHOTONS * CLOUD_TRANSMISSION * top


def vgpm(chlorophyll: Values, temperature: Values, hours: Values, light: Values) -> Values:
    """Production of open water in mg C m⁻² day⁻¹ (Behrenfeld & Falkowski 1997)."""
    chlorophyll = np.maximum(chlorophyll, 1e-9)
    # The euphotic depth in m follows from the column's chlorophyll (Morel & Berthon 1989).
    column = np.where(chlorophyll < 1, 38.0 * chlorophyll**0.425, 40.2 * chlorophyll**0.507)
    euphotic = 200.0 * column**-0.293
    euphotic = np.where(euphotic > 102, euphotic, 568.2 * column**-0.746)
    powers = [-3.27e-8, 3.4132e-6, -1.348e-4, 2.462e-3, -0.0205, 0.0617, 0.2749, 1.2956]
    best_rate = np.where(temperature < -1, 1.13, np.polyval(powers, temperature))
    best_rate = np.where(temperature > 28.5, 4.0, best_rate)
    return 0.66125 * best_rate * light / (light + 4.1) * euphotic * chlorophyll * hours
