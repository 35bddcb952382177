"""What is promised, as text. `python tests/public_surface.py` appends what is new to public_surface.txt."""

import inspect
from dataclasses import fields
from pathlib import Path

import backsolve as bs
from backsolve.cli.app import app
from backsolve.inverse.checks import Verdict
from backsolve.inverse.plain_objective import PlainObjective
from backsolve.inverse.result import Record, Recovered
from backsolve.mesh.mesh import Mesh
from backsolve.methods.all_at_once.augmented_bound import Bound
from backsolve.uncertainty.chain import Chain
from backsolve.workflows.case import CASE_REGULARIZERS
from backsolve.workflows.case.methods import METHODS, PARTS
from backsolve.workflows.examples import summaries
from backsolve.workflows.names import RULES

# Beside their arguments. All other members serve the methods, and may change.
MEMBERS = {
    bs.Survey: "electrodes readings resistance apparent_resistivity error topography buried notes"
    " stacking_error ip ip_error ip_kind ip_unit",
    bs.Frame: "currents channels voltages",
    bs.Equation: "solve predict mesh points times experiments",
    bs.InsulatedBox: "predict",
    bs.Induction: "predict",
    bs.Posterior: "sd resolution interval samples annotated eigenvalues complete",
    bs.Result: "status success message method reason parameter __getitem__ unknowns chi2 weight iterations history best"
    " mesh observed predicted residual labels sensors axes notes images pde_solves seconds estimates chi2_by_set"
    " stages fields",
    PlainObjective: "start bounds value gradient residual jacobian hessian physical",
    Chain: "__getitem__ success message ess rhat acceptance pde_solves interval annotated to_arviz",
    Recovered: "kind values points extras unit zones",
    Record: "iteration weight chi2 misfit regularization step_length inner_iterations pde_solves seconds feasible"
    " score",
    Mesh: "points cells centres volumes dimension shape boundaries regions",
    Verdict: "errors failed",
    Bound: "delta beta bound",
}
PROMISED = Path(__file__).with_suffix(".txt")
RETURNED = (bs.Result, bs.InputError, bs.SolveError)  # which users do not make


def signature(function):
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values() if each.name != "self"]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def member(kind, name):
    """An attribute must be declared, or set in __init__."""
    if inspect.isfunction(found := getattr(kind, name, None)):
        return name + signature(found)
    declared = hasattr(kind, "__dataclass_fields__") and name in {field.name for field in fields(kind)}
    assert found is not None or declared or f"self.{name}" in inspect.getsource(kind.__init__), f"{kind} lacks {name}"
    return name


def surface():
    for name in bs.__all__:
        yield name + ("" if getattr(bs, name) in RETURNED else signature(getattr(bs, name)))
    for kind, names in MEMBERS.items():
        yield from (f"{kind.__name__}.{member(kind, name)}" for name in names.split())
    for name, command in sorted(app.commands.items()):
        for parameter in command.params:
            choices = "|".join(getattr(parameter.type, "choices", ()))
            yield f"backsolve {name} {' '.join(parameter.opts)} {choices}".rstrip()
    for key, named in {"method": METHODS, **PARTS, "regularizer": CASE_REGULARIZERS, "weight": RULES}.items():
        yield from (f"case {key} {name}: {kind.__name__}" for name, kind in named.items())
    yield from (f"example {name}" for name in summaries())


def keeps(now, then):
    """Whether a line is an earlier one, or that with more choices or with further arguments that have defaults."""
    if "(" in then and now.startswith(then[:-1] + ", "):
        return all("=" in each or each == "*" for each in now[len(then) + 1 : -1].split(", "))
    return now == then or ("|" in then and now.startswith(then + "|"))


if __name__ == "__main__":
    promised = PROMISED.read_text(encoding="utf-8").splitlines()
    with PROMISED.open("a", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in surface() if line not in promised)
