"""Five solid parts made of boxes. The first output of each is the one that counts.

Each takes a degree and a `Grading`. The defaults are a mesh that a user would trust, with 30,000 to 140,000 unknowns.
"""

import itertools
import tempfile
from pathlib import Path
from typing import NamedTuple

import gmsh
import numpy as np
from firedrake import *

import firedrake_enrich as fe

VOID = 0
GROWTH = 0.8  # of the cells' size, with the distance from an edge


class Grading(NamedTuple):
    """The sizes of the cells far from the singular edges and at them, relative to those of a coarse mesh."""

    largest: float = 1.0
    smallest: float = 0.04


TRUSTED, COARSE = Grading(), Grading(1.0, 1.0)


class Box(NamedTuple):
    material: int
    x: tuple
    y: tuple
    z: tuple

    @property
    def corners(self):
        return np.transpose([self.x, self.y, self.z])

    def holds(self, point):
        low, high = self.corners
        return bool(np.all((low < point) & (point < high)))


def material_at(boxes, point):
    """Later boxes replace earlier ones."""
    return next((box.material for box in reversed(boxes) if box.holds(point)), VOID)


def build_volumes(boxes):
    occ = gmsh.model.occ
    pieces = [(3, occ.addBox(*low, *(high - low))) for low, high in (box.corners for box in boxes)]
    _, fragments = occ.fragment(pieces, [])
    materials = {}
    for box, own in zip(boxes, fragments):
        materials |= dict.fromkeys(own, box.material)
    occ.remove([volume for volume, material in materials.items() if material == VOID], recursive=True)
    occ.synchronize()
    for material in set(materials.values()) - {VOID}:
        gmsh.model.addPhysicalGroup(3, [tag for (_, tag), own in materials.items() if own == material], material)


def mark_faces(marker_at):
    """Mark the outer faces by their centres, and return their markers."""
    outer = gmsh.model.getBoundary(gmsh.model.getEntities(3), oriented=False)
    markers = {tag: marker_at(*gmsh.model.occ.getCenterOfMass(2, tag)) for _, tag in outer}
    for marker in set(markers.values()):
        gmsh.model.addPhysicalGroup(2, [tag for tag, own in markers.items() if own == marker], marker)
    return markers


def singular_edges(boxes, markers, clamped, nudge):
    """Yield the ends of each edge that is re-entrant, bends an interface, or ends a clamp."""
    for _, tag in gmsh.model.getEntities(1):
        faces, points = gmsh.model.getAdjacencies(1, tag)
        ends = np.sort([gmsh.model.getValue(0, point, []) for point in points], axis=0)
        across = nudge * np.eye(3)[np.isclose(ends[0], ends[1], rtol=0, atol=nudge)]
        signs = itertools.product((-1, 1), repeat=2)
        around = np.reshape([material_at(boxes, ends.mean(0) + sign @ across) for sign in signs], (2, 2))
        is_flat = (around[0] == around[1]).all() or (around[:, 0] == around[:, 1]).all()
        is_convex = (around == VOID).sum() == 3
        ends_a_clamp = len({markers[face] == clamped for face in faces if face in markers}) == 2
        if ends_a_clamp or not (is_flat or is_convex):
            yield ends


def graded_mesh(boxes, size, grading, marker_at, clamped=None):
    """Mesh on the first rank, and read the result on all."""
    with tempfile.TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(str(Path(folder, "part.msh")))
        if COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            for option in ("General.Terminal", "Mesh.MeshSizeFromPoints", "Mesh.MeshSizeExtendFromBoundary"):
                gmsh.option.setNumber(option, 0)
            gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
            build_volumes(boxes)
            edges = np.array(list(singular_edges(boxes, mark_faces(marker_at), clamped, 1e-3 * size)))

            def size_at(dimension, tag, x, y, z, default):
                point = np.array([x, y, z])
                distance = np.linalg.norm(np.clip(point, edges[:, 0], edges[:, 1]) - point, axis=1).min()
                return min(grading.largest * size, grading.smallest * size + GROWTH * distance)

            gmsh.model.mesh.setSizeCallback(size_at)
            gmsh.model.mesh.generate(3)
            gmsh.write(path)
            gmsh.finalize()
        COMM_WORLD.barrier()
        return Mesh(path)


def conduction(conductivities, u, v):
    return sum(inner(k * grad(u), grad(v)) * dx(material) for material, k in conductivities.items())


def bridge(degree=3, grading=TRUSTED):
    """An iron bar through insulation, after case 4 of EN ISO 10211. In metres."""
    outside, inside, cut = 1, 2, 3

    def marker_at(x, y, z):
        return outside if y < 1e-6 else inside if y > 0.2 - 1e-6 else cut

    boxes = [Box(1, (0, 1), (0, 0.2), (0, 1)), Box(2, (0.45, 0.55), (0, 0.6), (0.475, 0.525))]
    V = FunctionSpace(graded_mesh(boxes, 0.15, grading, marker_at), "CG", degree)
    T, v = TrialFunction(V), TestFunction(V)
    mu = fe.Parameters(bar=(15, 160), insulation=(0.03, 0.2), inside=(5, 12), outside=(8, 25))
    films = mu.outside * T * v * ds(outside) + mu.inside * T * v * ds(inside)
    return fe.Problem(
        conduction({1: mu.insulation, 2: mu.bar}, T, v) + films == mu.inside * v * ds(inside),
        parameters=mu,
        outputs={"flow": lambda T: mu.outside * T * ds(outside), "end": (0.5, 0, 0.5)},
    )


def package_mesh(grading):
    board, substrate, chip, paste, lid = range(1, 6)
    under, over, rest = 1, 2, 3

    def marker_at(x, y, z):
        return under if z < 1e-6 else over if z > 5 - 1e-6 else rest

    half_widths = {board: 12, substrate: 7, chip: 3, paste: 3, lid: 6}
    heights = itertools.pairwise([0, 1.6, 2.6, 3.3, 3.7, 5])
    boxes = [Box(layer, (-a, a), (-a, a), z) for (layer, a), z in zip(half_widths.items(), heights)]
    return graded_mesh(boxes, 2.5, grading, marker_at)


def package(degree=2, grading=TRUSTED):
    """A chip with a hot spot that moves, between a board and a lid. In millimetres."""
    board, substrate, chip, paste, lid = range(1, 6)
    under, over = 1, 2
    V = FunctionSpace(package_mesh(grading), "CG", degree)
    T, v = TrialFunction(V), TestFunction(V)
    x, y, _ = SpatialCoordinate(V.mesh())
    materials = dict(board=(5, 40), substrate=(2, 25), paste=(1, 10), lid=(150, 400))
    mu = fe.Parameters(**materials, under=(10, 200), over=(500, 8000), x0=(-2, 2), y0=(-2, 2))
    laminate = diag(as_vector([mu.board, mu.board, 0.5]))
    conductivities = {board: laminate, substrate: mu.substrate, chip: 130, paste: mu.paste, lid: mu.lid}
    films = mu.under * T * v * ds(under) + mu.over * T * v * ds(over)
    hot_spot = exp(-((x - mu.x0) ** 2 + (y - mu.y0) ** 2) / 2)
    chip_volume = 6 * 6 * 0.7
    return fe.Problem(
        1e-3 * conduction(conductivities, T, v) + 1e-6 * films == (0.05 + hot_spot) * v * dx(chip),
        parameters=mu,
        outputs={
            "junction": lambda T: T / chip_volume * dx(chip),
            "to_board": lambda T: 1e-6 * mu.under * T * ds(under),
        },
    )


def bracket(degree=2, grading=TRUSTED):
    """An aluminium angle with a rib and a window, whose arm and width change. In millimetres and newtons."""
    wall, tip, free = 1, 2, 3

    def marker_at(x, y, z):
        return wall if x < 1e-6 else tip if x > 70 - 1e-6 else free

    boxes = [
        Box(1, (0, 8), (0, 40), (0, 60)),
        Box(1, (8, 70), (0, 40), (0, 8)),
        Box(1, (8, 30), (17, 23), (8, 30)),
        Box(VOID, (42, 58), (12, 28), (0, 8)),
    ]
    V = VectorFunctionSpace(graded_mesh(boxes, 8, grading, marker_at, clamped=wall), "CG", degree)
    strain, v = sym(grad(TrialFunction(V))), TestFunction(V)
    x, y, z = SpatialCoordinate(V.mesh())
    mu = fe.Parameters(arm=(0.8, 1.4), width=(0.7, 1.3), nu=(0.25, 0.38), angle=(0, 1.2))
    shear_modulus = 70e3 / (2 * (1 + mu.nu))
    stress = 2 * shear_modulus * (strain + mu.nu / (1 - 2 * mu.nu) * tr(strain) * Identity(3))
    traction = 500 / (8 * 40 * mu.width) * as_vector([0, sin(mu.angle), -cos(mu.angle)])
    return fe.Problem(
        inner(stress, sym(grad(v))) * dx == dot(traction, v) * ds(tip),
        bcs=DirichletBC(V, 0, wall),
        parameters=mu,
        deformation=as_vector([conditional(x < 8, x, 8 + mu.arm * (x - 8)), mu.width * y, z]),
        outputs={"compliance": lambda w: dot(traction, w) * ds(tip), "tip": (70, 20, 4)},
    )


def sink(degree=2, grading=TRUSTED):
    """A ceramic heat sink that radiates, conducts less when hot, and has fins of any height. In metres and kelvin."""
    ceramic, spreader = 1, 2
    heated, air, underside = 1, 2, 3
    mm = 1e-3

    def marker_at(x, y, z):
        return heated if z < -1.999 * mm else air if z > 1e-3 * mm else underside

    boxes = [Box(ceramic, (0, 40 * mm), (0, 40 * mm), (0, 5 * mm))]
    boxes += [Box(ceramic, (x * mm, (x + 4) * mm), (0, 40 * mm), (5 * mm, 25 * mm)) for x in range(0, 40, 12)]
    boxes += [Box(spreader, (14 * mm, 26 * mm), (14 * mm, 26 * mm), (-2 * mm, 0))]
    V = FunctionSpace(graded_mesh(boxes, 6 * mm, grading, marker_at), "CG", degree)
    T, v = Function(V).assign(400), TestFunction(V)
    x, y, z = SpatialCoordinate(V.mesh())
    mu = fe.Parameters(power=(10, 60), film=(5, 40), emissivity=(0.1, 0.9), height=(0.6, 1.6))
    ambient, area = 300, (12 * mm) ** 2
    loss = mu.film * (T - ambient) + mu.emissivity * 5.67e-8 * (T**4 - ambient**4)
    sides = loss * v * ds(air) - mu.power / area * v * ds(heated)
    return fe.Problem(
        conduction({ceramic: 30 * ambient / T, spreader: 150}, T, v) + sides == 0,
        T,
        parameters=mu,
        deformation=as_vector([x, y, conditional(z < 5 * mm, z, 5 * mm + mu.height * (z - 5 * mm))]),
        outputs={"rise": lambda T: (T - ambient) / area * ds(heated), "tip": (2 * mm, 20 * mm, 25 * mm)},
    )


def blocks(degree=2, grading=TRUSTED, counts=(2, 2, 2)):
    """A heated cube of blocks, with a conductivity each."""
    places = itertools.product(*(itertools.pairwise(np.linspace(0, 1, count + 1)) for count in counts))
    boxes = [Box(material, *place) for material, place in enumerate(places, start=1)]
    V = FunctionSpace(graded_mesh(boxes, 0.2, grading, lambda x, y, z: 1), "CG", degree)
    T, v = TrialFunction(V), TestFunction(V)
    mu = fe.Parameters(**{f"k{box.material}": (0.1, 1) for box in boxes})
    return fe.Problem(
        conduction({box.material: mu[f"k{box.material}"] for box in boxes}, T, v) == v * dx,
        bcs=DirichletBC(V, 0, 1),
        parameters=mu,
        outputs={"mean": lambda T: T * dx, "centre": (0.25, 0.25, 0.25)},
    )


PARTS = {part.__name__: part for part in (bridge, bracket, blocks, package, sink)}


def thirty_blocks():
    """Too many independent parameters to learn."""
    return blocks(grading=Grading(0.5, 0.15), counts=(5, 3, 2))


def front():
    """A sharp front in the conductivity, which moves and tilts. No short sum of modes follows it."""
    V = FunctionSpace(UnitCubeMesh(16, 16, 16), "CG", 2)
    T, v = TrialFunction(V), TestFunction(V)
    x, y, z = SpatialCoordinate(V.mesh())
    mu = fe.Parameters(place=(0.3, 0.7), tilt=(-0.5, 0.5), lean=(-0.5, 0.5))
    depth = x - mu.place + mu.tilt * (y - 0.5) + mu.lean * (z - 0.5)
    conductivity = 1 + 0.98 * tanh(depth / 0.02)
    return fe.Problem(
        conductivity * inner(grad(T), grad(v)) * dx(degree=4) == v * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        parameters=mu,
        outputs={"mean": lambda T: T * dx},
    )


UNLEARNABLE = {part.__name__: part for part in (thirty_blocks, front)}
