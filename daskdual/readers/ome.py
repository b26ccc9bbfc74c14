"""OME-Zarr, in which a group names the axes of its arrays and gives the scale of each."""

import posixpath
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.readers.variables import Variable

COORDINATES_GROUP = "axes of"  # and the path of an array: where its coordinates are listed


def multiscales_of(attributes: Mapping[str, Any]) -> list[Any]:
    """The images that a group describes. From version 0.5 on they lie under a key of their own."""
    described = attributes.get("ome", attributes)
    images = described.get("multiscales") if isinstance(described, Mapping) else None
    return images if isinstance(images, list) else []


def with_axes(
    variables: Mapping[str, Variable], attributes_of: Callable[[str], Mapping[str, Any]]
) -> dict[str, Variable]:
    """Label the arrays that their groups describe. Only the finest level of each is a candidate."""
    labelled = dict(variables)
    for group in sorted({posixpath.dirname(path) for path in variables}):
        for image in multiscales_of(attributes_of(group)):
            # An older version lists no axes, and other tools use the same key for other things.
            with suppress(KeyError, TypeError, ValueError):
                for level, dataset in enumerate(image["datasets"]):
                    path = posixpath.join(group, dataset["path"])
                    is_secondary = level > 0 or "labels" in group.split("/")
                    variable = replace(variables[path], secondary=is_secondary)
                    labelled |= _labelled(variable, path, image=image, dataset=dataset)
    return labelled


def _labelled(
    variable: Variable, path: str, *, image: Mapping[str, Any], dataset: Mapping[str, Any]
) -> dict[str, Variable]:
    """One array with its axes, and a coordinate for each axis of space."""
    scales = np.ones(len(variable.shape))
    origins = np.zeros(len(variable.shape))
    for holder in (dataset, image):
        for transform in holder.get("coordinateTransformations", ()):
            scales = scales * transform.get("scale", 1)
            origins = origins * transform.get("scale", 1) + transform.get("translation", 0)

    dims = []
    step = None
    coordinates = {}
    for axis, size, scale, origin in zip(
        image["axes"], variable.shape, scales, origins, strict=True
    ):
        if isinstance(axis, str):  # version 0.3 has names alone
            axis = {"name": axis, "type": "time" if axis == "t" else None}
        name = axis["name"]
        if axis.get("type") == "time":
            name = name if name == "t" else "time"
            step = (float(scale), f"{axis['unit']}s" if "unit" in axis else None)
        elif axis.get("type") == "space":
            coordinates[f"{COORDINATES_GROUP} {path}/{name}"] = Variable.in_memory(
                origin + scale * np.arange(size),
                dims=(name,),
                attributes={"units": axis["unit"]} if "unit" in axis else {},
                secondary=True,
            )
        dims.append(name)
    attached = {posixpath.basename(each): each for each in coordinates}
    space = tuple(dim for dim in dims if dim not in ("t", "time"))
    array = replace(variable, dims=tuple(dims), space=space, step=step, attached=attached)
    return {path: array, **coordinates}
