"""A script that has Gmsh read a mesh, and pickles its arrays. usage: gmsh_process.py MESH VERSION RESULT

It runs as a process of its own, since Gmsh has one global model and resets the signal handlers.
"""

import pickle
import sys
from typing import Any

import numpy as np


def _elements(model: Any, dimension: int, is_legacy: bool) -> list[tuple[int, list[int], np.ndarray]]:
    """Return blocks of one dimension: their element type, their physical groups and their ``[element, node]`` tags."""
    blocks = []
    for _, entity in model.getEntities(dimension):
        groups = [entity] if is_legacy else model.getPhysicalGroupsForEntity(dimension, entity)
        markers = [abs(int(group)) for group in groups if group]
        for kind, elements, nodes in zip(*model.mesh.getElements(dimension, entity)):
            blocks.append((int(kind), markers, nodes.astype(np.int64).reshape(len(elements), -1)))
    return blocks


def read(path: str, is_legacy: bool) -> dict[str, Any]:
    """Return the nodes, the cells and the facets of a file, with their groups' names and the periodic pairs."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Before the format 3 each element names its own group, which Gmsh would extend to its whole elementary entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", is_legacy)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.merge(path)
    model = gmsh.model
    dimension = max((own for own in (1, 2, 3) if len(model.mesh.getElementTypes(own))), default=1)
    blocks = {own: _elements(model, own, is_legacy) for own in (dimension, dimension - 1)}
    groups = {(own, marker) for own in blocks for _, markers, _ in blocks[own] for marker in markers}
    tags, places, _ = model.mesh.getNodes()
    pairs = [np.column_stack(model.mesh.getPeriodicNodes(*entity)[1:3]) for entity in model.getEntities()]
    return {
        "dimension": dimension,
        "tags": tags.astype(np.int64),
        "places": places.reshape(-1, 3),
        "blocks": blocks,
        "kinds": {kind: model.mesh.getElementProperties(kind) for kind, _, _ in blocks[dimension]},
        "names": {group: model.getPhysicalName(*group) for group in sorted(groups)},
        "periodic": np.vstack([np.empty((0, 2)), *pairs]).astype(np.int64),
    }


if __name__ == "__main__":
    mesh, version, result = sys.argv[1:]
    try:
        contents: Any = read(mesh, is_legacy=float(version) < 3)
    except (ImportError, OSError) as error:
        contents = ImportError(f"read_gmsh needs the package gmsh: pip install gmsh. {error}")
    except Exception as error:  # Gmsh raises nothing more exact
        contents = ValueError(f"Gmsh says: {str(error).replace(mesh, 'the file')}. Export it again")
    with open(result, "wb") as file:
        pickle.dump(contents, file)
