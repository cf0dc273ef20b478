import numpy as np
import pytest
from cases import arguments, box
from firedrake import *

from firedrake_enrich.fem.linear import LinearSystem
from firedrake_enrich.fem.options import Options
from firedrake_enrich.reduced.norms import Sketch


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [6, 48])
def test_a_sketch_is_as_long_as_the_dual_norm_of_smooth_and_rough_residuals(cells):
    V, u, v = arguments(box("triangle", cells), 2)
    nodes = DirichletBC(V, 0, "on_boundary").nodes
    fixed = nodes[nodes < V.node_set.size]
    system = LinearSystem(inner(grad(u), grad(v)) * dx(degree=2), fixed, Options())
    sketch = Sketch(system.matrix(), True, V, fixed)
    rough = np.random.default_rng(0).standard_normal(V.node_set.size)
    for residual in (np.ones_like(rough), rough, system.times(rough)):
        residual[fixed] = 0
        exact = np.sqrt(COMM_WORLD.allreduce(residual @ system.solve(residual, 0.0 * fixed)[0]))
        assert 0.5 < np.linalg.norm(sketch(residual[None])) / exact < 2
