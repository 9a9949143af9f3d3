"""Files of polygons, written ring by ring with nothing put right."""

import json

import shapefile


def box(west, east, south, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def write_geojson(path, rings_by_name, field="name"):
    features = [
        {"properties": {field: name}, "geometry": {"type": "Polygon", "coordinates": rings}}
        for name, rings in rings_by_name.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def write_boxes(path, boxes, field="name"):
    """Each name's west and east, from 70°S to 55°S."""
    return write_geojson(path, {name: [box(*x, -70, -55)] for name, x in boxes.items()}, field)


def write_shapefile(path, rings, prj=None):
    path = path.with_suffix(".shp")
    with shapefile.Writer(path) as file:
        file.field("name", "C")
        file.poly([[list(point) for point in ring] for ring in rings])
        file.record("Zone")
    if prj:
        path.with_suffix(".prj").write_bytes(prj if isinstance(prj, bytes) else prj.encode())
    return path
