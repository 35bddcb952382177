"""Random damage to the files that are no surveys. `python tests/damage.py SECONDS [KIND]` fuzzes their readers."""

import io
import random
import re
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
from mutations import WORDS, fuzz, mutate

import backsolve as bs
from backsolve.workflows.case import read_case
from backsolve.workflows.tanks import tank_named

CASE = """
[mesh]
cells = [ 3 , 2 ]
size = [ 1 , 1.0 ]
[unknowns.k]
start = 1
bounds = [ 0.1 , 10 ]
fixed = "x < 0.1"
plausible = [ 0.2 , 5 ]
[unknowns.s]
zones = "x > 0.5"
start = [ 1 , 2 ]
[known]
c = "1 + y"
[equation]
flux = "k * c * grad_u"
dirichlet = { left = 1 , right = "y" }
robin = { top = [ 1 , 2 ] }
degree = 1
[time]
steps = 3
end = 1
storage = "s"
[[experiments]]
points = [ [ 0.5 , 0.5 , -1 ] ]
[observations]
file = "data.csv"
sd = 0.01
[regularizer]
kind = "tv"
directions = [ 1 , 2 ]
[solve]
weight = { kind = "iterated" , factor = 0.5 }
method = { kind = "gauss-newton" , preconditioner = { kind = "secant" , memory = 5 } }
max_iterations = 5
"""
PUMPING = """
[aquifer]
thickness = 10
time_unit = "min"
[wells]
file = "wells.csv"
[[tests]]
well = "P"
rate = 0.004
file = "data.csv"
[observations]
sd = 0.005
start = 0.5
"""
TEXTS = {
    "case": {"case.toml": CASE, "data.csv": "x,y,t,value\n0.2,0.3,0.5,1.0\n0.7,0.6,1,0.5\n"},
    "pumping": {
        "case.toml": PUMPING,
        "wells.csv": "well,x,y,radius\nP,0,0,0.1\nA,20,5,\n",
        "data.csv": "well,time (min),drawdown (m)\nA,1,0.02\nA,3,0.09\nA,10,0.2\nA,30,0.3\n",
    },
    "tank": {"tank.toml": 'radius = 0.14\nelectrodes = 16\nwidth = 0.025\ndepth = 0.07\ncurrent_unit = "mA"\n'},
    "mesh": {
        "mesh.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        '$PhysicalNames\n2\n1 1 "river"\n2 2 "sand"\n$EndPhysicalNames\n'
        "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
        "$Elements\n3\n1 1 2 1 1 1 2\n2 2 2 2 1 1 2 3\n3 2 2 2 1 1 3 4\n$EndElements\n"
    },
}
VALUES = ["true", "[]", "[ [] ]", "{}", '""', '"x"', '"u"', "-inf", "1e-300", "2026-01-01", "[ 1 , [ 2 ] ]", "-3", "0"]
ATOMS = ["u", "grad_u", "u_x", "k", "x", "y", "pi", "0", "1", "2.5", "1e300", "-1"]
FORMS = [*(f"(@ {sign} @)" for sign in ("+", "-", "*", "*", "/", "^", "<", "and", "or")), "-@", "(not @)", "[@, @]"]
FORMS += [*(f"{name}(@)" for name in ("exp", "log", "sqrt", "tanh", "abs")), "dot(@, @)", "min(@, @)", "where(@, @, @)"]


def formula(generator, depth):
    if depth == 0 or generator.random() < 0.25:
        return generator.choice(ATOMS)
    return re.sub("@", lambda _: formula(generator, depth - 1), generator.choice(FORMS))


@cache
def binary(name):
    if name == "result":
        return (Path(__file__).parent / "stored" / "version1" / "line" / "result.npz").read_bytes()
    raw = io.BytesIO()
    if name == "matlab":
        from scipy import sparse
        from scipy.io import savemat

        pairs = np.eye(4) - np.roll(np.eye(4), 1, axis=0)
        savemat(raw, {"Inj": pairs, "Mpat": sparse.csc_array(pairs), "Uel": pairs.T @ pairs})
    else:
        import openpyxl

        book = openpyxl.Workbook()
        for row in [["xa (m)", "xb", "xm", "xn", "r"], [0, 3, 1, 2, 1.5], [1, 4, 2, 3, 1.4]]:
            book.active.append(row)
        book.save(raw)
    return raw.getvalue()


def flip(raw, generator):
    raw = bytearray(raw)
    for _ in range(generator.choice([1, 1, 3, 10])):
        raw[generator.randrange(len(raw))] = generator.choice([0, 1, 255, generator.randrange(256)])
    return bytes(raw[: generator.randrange(len(raw))] if generator.random() < 0.1 else raw)


def repacked(raw, generator):
    """An archive that is sound, but for one member."""
    given, made = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO()
    main = [name for name in given.namelist() if re.search("index|sheet1", name)]
    victim = generator.choice(generator.choice([main, given.namelist()]))
    with zipfile.ZipFile(made, "w") as archive:
        for name in given.namelist():
            archive.writestr(name, flip(given.read(name), generator) if name == victim else given.read(name))
    return made.getvalue()


def retyped(text, generator):
    """Sound TOML, with a value of another kind."""
    spot = generator.choice(list(re.finditer(r'(?<=[=\[,] )(?:"[^"]*"|[-\d.]+|\[[^\[\]]*\])', text)))
    return text[: spot.start()] + generator.choice(VALUES + WORDS[1:15]) + text[spot.end() :]


def trial(name, seed, folder):
    """Returns whether the file was taken; any error but ours passes on."""
    generator = random.Random(f"{name} {seed}")
    if name in ("matlab", "workbook", "result"):
        spoil = flip if name == "matlab" else generator.choice([flip, repacked, repacked])
        (folder / "file").write_bytes(spoil(binary(name), generator))
    elif name == "formula":
        flux, source = generator.choice(["k * grad_u", formula(generator, 3)]), formula(generator, 3)
        source = mutate(source, generator) if generator.random() < 0.2 else source
        (folder / "data.csv").write_text("x,y,value\n0.5,0.5,1\n")
        (folder / "case.toml").write_text(
            f'mesh.cells = [2, 2]\nunknowns.k.start = 1\nobservations = {{ file = "data.csv" }}\n'
            f'[equation]\ndirichlet = 1\nflux = "{flux}"\nsource = "{source}"\n',
            encoding="utf-8",
        )
    else:
        victim = generator.choice([*TEXTS[name], next(iter(TEXTS[name]))])
        for file, text in TEXTS[name].items():
            spoil = retyped if file.endswith(".toml") and generator.random() < 0.7 else mutate
            (folder / file).write_text(spoil(text, generator) if file == victim else text, encoding="utf-8")
    try:
        READERS[name](folder)
    except (bs.InputError, bs.SolveError):
        return False
    return True


READERS = {
    "case": lambda folder: bs.solve(read_case(folder / "case.toml").problem, weight=1.0, max_iterations=1),
    "formula": lambda folder: read_case(folder / "case.toml").problem.model.solve(),
    "pumping": lambda folder: read_case(folder / "case.toml"),
    "tank": lambda folder: tank_named(folder / "tank.toml"),
    "mesh": lambda folder: bs.read_mesh(folder / "mesh.msh"),
    "matlab": lambda folder: bs.read_frame(folder / "file"),
    "workbook": lambda folder: bs.read_survey(folder / "file"),
    "result": lambda folder: bs.load(folder / "file"),
}

if __name__ == "__main__":
    fuzz(trial, READERS)
