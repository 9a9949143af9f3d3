"""The one table of forcing variables. It drives recognition, checks, metadata and the docs."""

from typing import Literal, NamedTuple

from krillpodym_jax._errors import unknown_name


class Variable(NamedTuple):
    """A forcing variable.

    Attributes:
        low, high: Values beyond these are impossible, and are refused.
        slack: How far past `low` or `high` packing or a model's numerics may carry a value,
            which is then clipped.
        standard_names: CF names that it may have in a user's file. It is written with the first.
        aliases: The names that ocean products usually give it, in lower case.
        layer: What is taken from data on depth levels.
        gaps: How missing values at sea are read; see `gaps.py`.
        optional: Whether a run can do without it.
    """

    unit: str
    meaning: str
    low: float
    high: float
    slack: float = 0.0
    standard_names: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    layer: Literal["surface", "epipelagic", "deep", "column"] = "surface"
    gaps: Literal["nearest", "open water", "dark", "current"] = "nearest"
    optional: bool = False

    @property
    def attributes(self) -> dict[str, str]:
        """Its CF attributes."""
        standard = {"standard_name": self.standard_names[0]} if self.standard_names else {}
        return {"units": self.unit, "long_name": self.meaning, **standard}


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_TEMPERATURE = Variable(
    "degC", "temperature of the epipelagic layer", -4, 45, layer="epipelagic",
    standard_names=_names(
        "sea_water_temperature sea_water_potential_temperature "
        "sea_water_conservative_temperature sea_surface_temperature "
        "sea_surface_foundation_temperature"
    ),
    aliases=_names(
        "thetao t temp temperature theta votemper water_temp t_an to tos sst analysed_sst sosstsst"
    ),
)  # fmt: skip
_U = Variable(
    "m s-1", "eastward current of the epipelagic layer", -5, 5, layer="epipelagic",
    standard_names=_names(
        "eastward_sea_water_velocity sea_water_x_velocity surface_eastward_sea_water_velocity "
        "surface_geostrophic_eastward_sea_water_velocity"
    ),
    aliases=_names("u uo uvel vozocrte vozocrtx evel water_u ucur uos ugos"),
)  # fmt: skip
_V = _U._replace(
    meaning="northward current of the epipelagic layer",
    standard_names=_names(
        "northward_sea_water_velocity sea_water_y_velocity surface_northward_sea_water_velocity "
        "surface_geostrophic_northward_sea_water_velocity"
    ),
    aliases=_names("v vo vvel vomecrtn vomecrty nvel water_v vcur vos vgos"),
)
_STAGES = ("young_larvae", "free_larvae", "late_larvae", "juveniles", "adults", "spawning")

VARIABLES: dict[str, Variable] = {
    "temperature": _TEMPERATURE,
    "temperature_deep": _TEMPERATURE._replace(
        meaning="mean temperature of the three layers", layer="deep"
    ),
    "u": _U,
    "v": _V,
    "u_deep": _U._replace(meaning="mean eastward current of the three layers", layer="deep"),
    "v_deep": _V._replace(meaning="mean northward current of the three layers", layer="deep"),
    "u_ice": Variable(
        "m s-1", "eastward ice drift", -5, 5, gaps="current",
        standard_names=_names(
            "eastward_sea_ice_velocity sea_ice_x_velocity sea_ice_x_displacement"
        ),
        aliases=_names("usi siu uice siuice sivelu uvel_ice iicevelu"),
    ),
    "v_ice": Variable(
        "m s-1", "northward ice drift", -5, 5, gaps="current",
        standard_names=_names(
            "northward_sea_ice_velocity sea_ice_y_velocity sea_ice_y_displacement"
        ),
        aliases=_names("vsi siv vice sivice sivelv vvel_ice iicevelv"),
    ),
    "ice_fraction": Variable(
        "1", "share of the sea that ice covers", 0, 1, 0.1, gaps="open water",
        standard_names=_names("sea_ice_area_fraction"),
        aliases=_names(
            "siconc sic aice ice icec ice_conc siarea ileadfra sea_ice_fraction "
            "cdr_seaice_conc cdr_seaice_conc_monthly siconca ci"
        ),
    ),
    "chlorophyll": Variable(
        "mg m-3", "chlorophyll a at the surface", 0, 200, 0.05, gaps="dark",
        standard_names=_names(
            "mass_concentration_of_chlorophyll_a_in_sea_water "
            "mass_concentration_of_chlorophyll_in_sea_water "
            "mass_concentration_of_phytoplankton_expressed_as_chlorophyll_in_sea_water"
        ),
        aliases=_names("chl chla chl_a chlor_a chlos"),
    ),
    "primary_production": Variable(
        "mg m-2 day-1", "net primary production of carbon in the water column", 0, 30_000, 50,
        layer="column", gaps="dark",
        standard_names=_names(
            "net_primary_productivity_of_biomass_expressed_as_carbon "
            "net_primary_productivity_of_biomass_expressed_as_carbon_in_sea_water "
            "net_primary_production_of_biomass_expressed_as_carbon_per_unit_volume_in_sea_water "
            "net_primary_mole_productivity_of_biomass_expressed_as_carbon_by_phytoplankton "
            "tendency_of_mole_concentration_of_particulate_organic_matter_expressed_as_carbon_"
            "in_sea_water_due_to_net_primary_production"
        ),
        aliases=_names("npp nppv pp intpp"),
    ),
    "micronekton": Variable(
        "g m-2", "wet weight of the micronekton that meets eggs", 0, 5_000, 0.01,
        aliases=_names("mnkc mnkc_epi fbiom_epi"), optional=True,
    ),
    **{
        f"habitat_{stage}": Variable(
            "1", f"ready habitat: {stage.replace('_', ' ')}", 0, 1, 1e-3, optional=True
        )
        for stage in _STAGES
    },
    "u_krill": Variable(
        "m s-1", "ready eastward flow of all but young larvae", -5, 5, layer="epipelagic",
        optional=True,
    ),
    "v_krill": Variable(
        "m s-1", "ready northward flow of all but young larvae", -5, 5, layer="epipelagic",
        optional=True,
    ),
    "ocean_mask": Variable(
        "1", "1 at sea and 0 on land", 0, 1,
        standard_names=_names("sea_binary_mask sea_area_fraction"),
        aliases=_names("tmask sftof mask_rho wet"),
    ),
    "depth": Variable(
        "m", "depth of the sea floor", 0, 11_500, optional=True,
        standard_names=_names(
            "sea_floor_depth_below_geoid sea_floor_depth_below_sea_surface "
            "sea_floor_depth_below_mean_sea_level height_above_mean_sea_level bedrock_altitude "
            "height altitude"
        ),
        aliases=_names("deptho bathymetry bathy elevation topo rose"),
    ),
    "eddy_diffusivity": Variable(
        "m2 s-1", "mixing by eddies that the currents do not resolve", 0, 20_000,
        layer="epipelagic", optional=True,
    ),
}  # fmt: skip

TIMELESS = ("ocean_mask", "depth", "eddy_diffusivity")
VECTORS = {"u": "v", "u_deep": "v_deep", "u_ice": "v_ice", "u_krill": "v_krill", "u_wind": "v_wind"}

# What derived variables are made from. These are read like the others, and are never written.
INGREDIENTS: dict[str, Variable] = {
    "u_wind": Variable(
        "m s-1", "eastward wind at 10 m", -100, 100,
        standard_names=_names("eastward_wind x_wind"), aliases=_names("u10 uas uwnd"),
    ),
    "v_wind": Variable(
        "m s-1", "northward wind at 10 m", -100, 100,
        standard_names=_names("northward_wind y_wind"), aliases=_names("v10 vas vwnd"),
    ),
    **{
        f"micronekton_{group}": VARIABLES["micronekton"]._replace(
            meaning=f"wet weight of {meaning} micronekton",
            aliases=(f"mnkc_{group}", f"fbiom_{group}", f"fbiom_{older}"),
        )
        for group, older, meaning in (
            ("epi", "epi", "epipelagic"),
            ("mumeso", "mmeso", "migrant upper mesopelagic"),
            ("hmlmeso", "hmbathy", "highly migrant lower mesopelagic"),
        )
    },
}  # fmt: skip


ANOMALY = " anomaly"  # after a variable's name, for a change in it that a file holds ready


class _Readable(dict[str, Variable]):
    def __missing__(self, name: str) -> Variable:
        """Any other is the user's own. It has no unit here, so its values are not converted."""
        own = Variable("", "a field of your own", -1e15, 1e15, optional=True)
        row = VARIABLES.get(name.removesuffix(ANOMALY), own)
        return own._replace(layer=row.layer, gaps=row.gaps)


READABLE = _Readable(VARIABLES | INGREDIENTS)


def variable(name: str) -> Variable:
    """The table's row for a name that a user typed."""
    if name not in READABLE:
        raise unknown_name("forcing variable", name, READABLE)
    return READABLE[name]
