"""hIPPYlib, tuned: direct factors, Gauss-Newton steps and one thread. hippylib_runs.py PROBLEM CELLS DATA.npz

The problem "multigrid" is "coefficient" with BoomerAMG for every solve, and may run under mpiexec.

The problems are those of benchmarks/hippylib.py. The last line printed has the seconds after the imports, the steps,
the CG iterations and the cost. It stops when the cost can fall by under about 1e-8 of itself.
"""

import json
import sys
import time
from functools import partial

import dolfin as dl
import hippylib as hp
import numpy as np
import ufl


def factored(kind, package):
    solver = dl.PETScKrylovSolver()
    solver.ksp().setType("preonly")
    solver.ksp().getPC().setType(kind)
    solver.ksp().getPC().setFactorSolverType(package)
    return solver


def cholesky(_):
    return factored("cholesky", "cholmod")


def boomer(tolerance):
    """Aggressive coarsening, and a smoother that is symmetric and convergent on any number of ranks."""
    settings = {"agg_nl": 1, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
    for name, value in (settings | {"relax_type_all": "l1scaled-SOR/Jacobi"}).items():
        dl.PETScOptions.set(f"pc_hypre_boomeramg_{name}", value)
    solver = dl.PETScKrylovSolver("cg", "hypre_amg")
    solver.set_from_options()
    solver.parameters.update({"relative_tolerance": tolerance, "absolute_tolerance": 1e-30})
    solver.parameters["error_on_nonconvergence"] = False  # at a wild trial step, which the line search then rejects
    return solver


def laplacian_prior(space, mass, solver=cholesky):
    prior = hp.LaplacianPrior(space, 1.0, mass)
    prior.Rsolver = solver(1e-7)
    prior.Rsolver.set_operator(prior.R)
    return prior


def vector_of(observe, values):
    vector = dl.Vector()
    observe.init_vector(vector, 0)
    vector.set_local(values)
    vector.apply("")
    return vector


def coefficient(cells, points, values, sd, solver=cholesky):
    last = points.shape[1] - 1
    mesh = dl.UnitSquareMesh(cells, cells) if last == 1 else dl.UnitCubeMesh(cells, cells, cells)
    space, ends = dl.FunctionSpace(mesh, "Lagrange", 1), f"on_boundary && (near(x[{last}], 0) || near(x[{last}], 1))"
    given, zero = (dl.DirichletBC(space, u, ends) for u in (dl.Expression(f"x[{last}]", degree=1), dl.Constant(0)))

    def form(u, m, p):
        return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(p)) * ufl.dx(degree=2) - dl.Constant(0) * p * ufl.dx

    pde = hp.PDEVariationalProblem([space] * 3, form, given, zero, is_fwd_linear=True)
    return gauss_newton(pde, space, space, points, values, sd, solver)


def elastic(cells, points, values, sd):
    mesh = dl.UnitSquareMesh(cells, cells)
    vectors, scalars = dl.VectorFunctionSpace(mesh, "Lagrange", 1), dl.FunctionSpace(mesh, "Lagrange", 1)
    held, sides = dl.DirichletBC(vectors, dl.Constant((0, 0)), "near(x[1], 0)"), dl.MeshFunction("size_t", mesh, 1, 0)
    dl.CompiledSubDomain("near(x[1], 1)").mark(sides, 1)
    top, dx = dl.Measure("ds", domain=mesh, subdomain_data=sides)(1), ufl.dx(degree=2)

    def form(u, m, p):
        stress = 2 * ufl.sym(ufl.grad(u)) + 4 * ufl.div(u) * ufl.Identity(2)
        return ufl.exp(m) * ufl.inner(stress, ufl.grad(p)) * dx - ufl.dot(dl.Constant((0.02, -0.1)), p) * top

    pde = hp.PDEVariationalProblem([vectors, scalars, vectors], form, held, held, is_fwd_linear=True)
    return gauss_newton(pde, vectors, scalars, points, values.ravel(), sd)


def rows_of_rank(observe, space, points):
    """The points that this rank's rows observe, which are told apart by their first coordinates."""
    seen = observe * dl.interpolate(dl.Expression("x[0]", degree=1), space).vector()
    return np.abs(seen.get_local()[:, None] - points[:, 0]).argmin(axis=1)


def gauss_newton(pde, space, parameters, points, values, sd, linear=cholesky):
    prior = laplacian_prior(parameters, 1, linear)
    pde.solver, pde.solver_fwd_inc, pde.solver_adj_inc = map(linear, (1e-11, 1e-7, 1e-7))
    observe, own = hp.assemblePointwiseObservation(space, points, prune_and_sort=True), values
    if dl.MPI.comm_world.size > 1:
        own = values[rows_of_rank(observe, space, points)]
    model = hp.Model(pde, prior, hp.DiscreteStateObservation(observe, vector_of(observe, own), sd**2))
    options = hp.ReducedSpaceNewtonCG_ParameterList()
    settings = {"rel_tolerance": 1e-12, "gdm_tolerance": 3.5e-9 * len(values), "print_level": -1}
    for key, value in (settings | {"max_iter": 50, "cg_max_iter": 500, "GN_iter": 50}).items():
        options[key] = value
    solver = hp.ReducedSpaceNewtonCG(model, options)
    cost = model.cost(solver.solve([None, prior.mean.copy(), None]))[0]
    return {"steps": solver.it, "cg": solver.total_cg_iter, "cost": cost}


class Transport:
    """The reduced Hessian of the initial state, as in hIPPYlib's example: each matrix is factored once."""

    def __init__(self, space, points, sd, seen):
        u, p, self.sd, self.seen = dl.TrialFunction(space), dl.TestFunction(space), sd, list(seen)
        wind = dl.interpolate(
            dl.Expression(("-sin(pi*x[0])*cos(pi*x[1])/2", "cos(pi*x[0])*sin(pi*x[1])/2"), degree=1),
            dl.VectorFunctionSpace(space.mesh(), "Lagrange", 1),
        )
        step = (u * p + 0.1 * (0.003 * ufl.inner(ufl.grad(u), ufl.grad(p)) + ufl.inner(wind, ufl.grad(u)) * p)) * ufl.dx
        self.mass, self.solvers = dl.assemble(u * p * ufl.dx), [factored("lu", "petsc") for _ in range(2)]
        for solver, form in zip(self.solvers, (step, dl.adjoint(step)), strict=True):
            solver.set_operator(dl.assemble(form))
        self.observe, self.prior = hp.assemblePointwiseObservation(space, points), laplacian_prior(space, 8.0)
        self.init_vector = self.mass.init_vector

    def forward(self, initial):
        state, data = initial.copy(), []
        for step in range(1, self.seen[-1] + 1):
            self.solvers[0].solve(state, self.mass * state)
            if step in self.seen:
                data.append(self.observe * state)
        return data

    def adjoint(self, data):
        total, load, adjoint = (self.prior.mean.copy() for _ in range(3))
        for step in range(self.seen[-1], 0, -1):
            if step in self.seen:
                self.observe.transpmult(data[self.seen.index(step)], load)
                total.axpy(self.sd**-2, load)
            self.solvers[1].solve(adjoint, total)
            self.mass.mult(adjoint, total)
        return total

    def mult(self, direction, image):
        self.prior.R.mult(direction, image)
        image.axpy(1.0, self.adjoint(self.forward(direction)))


def initial_state(cells, points, values, sd):
    hessian = Transport(dl.FunctionSpace(dl.UnitSquareMesh(cells, cells), "Lagrange", 1), points, sd, range(10, 41, 2))
    data, found = [vector_of(hessian.observe, row) for row in values], hessian.prior.mean.copy()
    solver = hp.CGSolverSteihaug()
    solver.set_operator(hessian)
    solver.set_preconditioner(hessian.prior.Rsolver)
    solver.parameters["print_level"], solver.parameters["rel_tolerance"] = -1, 1e-30
    solver.parameters["abs_tolerance"] = 1e-4 * np.sqrt(values.size)
    solver.solve(found, hessian.adjoint(data))
    misfit = sum((ours - given).norm("l2") ** 2 for ours, given in zip(hessian.forward(found), data, strict=True))
    return {"steps": 1, "cg": solver.iter, "cost": misfit / (2 * sd**2) + hessian.prior.cost(found)}


if __name__ == "__main__":
    dl.set_log_active(False)
    given, began = np.load(sys.argv[3]), time.perf_counter()
    solves = {"coefficient": coefficient, "initial": initial_state, "elastic": elastic}
    solves["multigrid"] = partial(coefficient, solver=boomer)
    outcome = solves[sys.argv[1]](int(sys.argv[2]), given["points"], given["values"], float(given["sd"]))
    if dl.MPI.comm_world.rank == 0:
        print(json.dumps({"seconds": time.perf_counter() - began} | outcome))
