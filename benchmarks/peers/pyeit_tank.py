"""pyEIT's Gauss-Newton on the mesh and data in an .npz file. Prints the seconds after each of six iterations."""

import json
import sys
import time

import numpy as np
from pyeit.eit.jac import JAC
from pyeit.eit.protocol import PyEITProtocol
from pyeit.mesh.wrapper import PyEITMesh

given = np.load(sys.argv[1])
mesh = PyEITMesh(
    given["points"], given["cells"], np.ones(len(given["cells"])), given["nodes"], len(given["points"]) - 1
)
pairs = given["sensed"]
solver = JAC(mesh, PyEITProtocol(given["driven"], pairs, np.ones(pairs.shape[0] * pairs.shape[1], dtype=bool)))
solver.setup(p=0.25, lamb=1.0, method="lm")
uniform, empty = solver.fwd.solve_eit(), given["reference"]
voltages = uniform + given["change"] * (uniform @ empty) / (empty @ empty)
began, seconds = time.perf_counter(), []
for image in solver.gn(voltages, lamb_decay=0.1, lamb_min=1e-5, maxiter=6, generator=True):
    seconds.append(time.perf_counter() - began)
    last = image
left = np.linalg.norm(solver.fwd.solve_eit(last) - voltages) / np.linalg.norm(uniform - voltages)
print(json.dumps({"seconds": seconds, "left": float(left)}))
