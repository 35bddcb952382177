"""Whatever survey a release read rightly, the working tree reads the same. Run this before a change to a reader lands.

    python tests/released_readers.py [FOLDER]

Each release is taken from the history by `git archive`, and reads in a process of its own. The files are those of the
seeded property test, whose right values are known, and every file under FOLDER. There a release counts as right unless
`CORRECTED` says why it was not. FOLDER is by default the one that holds BACKSOLVE_FIELD_DATA, or else ../shared.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RELEASES = ("6b4a48a", "c05ee47")
FIELDS = ("resistance", "apparent_resistivity", "error", "stacking_error", "ip", "ip_error", "ip_kind", "ip_unit")
FIELDS += ("topography", "buried")
SEEDS = range(40)
NO_SURVEYS = (".py", ".md", ".pdf", ".mat", ".npy", ".npz", ".png", ".msh")

# For the end of a file's path: the releases that read it wrongly, what may therefore differ, and why.
CORRECTED = {
    "formats/numbered.csv": (RELEASES, "refusal positions", "the numbers of electrodes were taken as positions"),
    "formats/res2dinv_floating.dat": (RELEASES, "positions", "floating electrodes were put on the bed"),
    "formats/sip.csv": (RELEASES, "positions resistance ip", "two frequencies were taken as repeats"),
    "formats/das1_phase.Data": (("c05ee47",), "ip ip_kind ip_unit", "a phase was taken as a window of a decay"),
    "formats/res2dinv_phase_unit.dat": (
        ("c05ee47",),
        "ip_unit",
        "a phase in milliradians was imaged as a chargeability",
    ),
    "hard/percent_errors.dat": (("6b4a48a",), "positions", "the electrodes count from 0, which was taken as a pole"),
    "instruments/ares.2dm": (("6b4a48a",), "positions", "the electrodes count from 0, which was taken as a pole"),
    "ip/B52_Gradient7.dat": (("6b4a48a",), "error", "the errors stand before the IP values, and were lost"),
    "century/46800IP.OBS": (("6b4a48a",), "resistance error", "chargeabilities were taken as resistances"),
    "46800E_reference/IPMODA.PRE": (("6b4a48a",), "resistance", "chargeabilities were taken as resistances"),
    "surface3d/elec.csv": (("6b4a48a",), "resistance", "a table of electrodes was taken as a survey"),
    **{
        f"tables/r_{name}.csv": (("6b4a48a",), "refusal", "a table of regions was taken as a survey")
        for name in ("from", "ok", "typo")
    },
}


def read_all(folder):
    """Read the jobs in this folder with the backsolve that is on the path, and pickle the surveys or the refusals."""
    import backsolve as bs

    assert Path(bs.__file__).is_relative_to(os.environ["PYTHONPATH"]), bs.__file__
    found = []
    for path, options in pickle.loads((folder / "jobs").read_bytes()):
        try:
            survey = bs.read_survey(path, **options)
            names = ("electrodes", "readings", *FIELDS)
            found.append(SimpleNamespace(**{name: getattr(survey, name, None) for name in names}))
        except bs.InputError as error:
            found.append(f"refused: {error}")
        except Exception as error:
            found.append(f"crashed: {error!r}")
    (folder / "found").write_bytes(pickle.dumps(found))


def read_with(commit, folder):
    """What this commit reads; without one, the working tree."""
    source = ROOT / "src"
    if commit:
        archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, check=True, stdout=subprocess.PIPE)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / commit, filter="data")
        source = folder / commit / "src"
    subprocess.run(
        [sys.executable, __file__, "--read", folder], env=os.environ | {"PYTHONPATH": str(source)}, check=True
    )
    return pickle.loads((folder / "found").read_bytes())


def seeded_jobs(folder):
    """The property test's files, each with its options and its case."""
    from test_survey_property import WRITERS, new_case

    for writer in WRITERS:
        for seed in SEEDS:
            case, path = new_case(seed), folder / f"{writer.__name__}_{seed}"
            path.write_text(writer(case), newline=case.draw.choice(["\n", "\r\n"]))
            yield path, {"spacing": case.spacing}, case


def shared_jobs(shared):
    """Each file as it stands, with a spacing, and with each table of electrodes beside it."""
    for path in sorted(shared.rglob("*")):
        if path.is_file() and path.suffix.lower() not in NO_SURVEYS:
            yield path, {}, None
            yield path, {"spacing": 2.0}, None
            for table in sorted({*path.parent.glob("*elec.csv"), *path.parent.glob("stations.csv")} - {path}):
                yield path, {"electrodes": table}, None


def differences(old, new):
    """The names of what differs. The values that only a later reader keeps, such as IP, are no difference."""
    if isinstance(new, str):
        return {"refusal"}

    def places(survey):
        return np.vstack([survey.electrodes, np.full(survey.electrodes.shape[1], np.nan)])[survey.readings]

    def same(first, second):
        if first is None or second is None or isinstance(first, str):
            return type(first) is type(second) and first == second
        return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-9, 1e-12, equal_nan=True)

    kept = [name for name in FIELDS if getattr(old, name) is not None or name in ("error", "topography", "buried")]
    if old.resistance is not None:
        kept = [name for name in kept if name != "apparent_resistivity"]  # it is used only without resistances
    found = {name for name in kept if not same(getattr(old, name), getattr(new, name))}
    return found if same(places(old), places(new)) else found | {"positions"}


def verdict(commit, path, case, old, new):
    """One of a few words for what became of a file, and the details that are worth a line."""
    from test_survey_property import is_right

    if isinstance(new, str) and new.startswith("crashed"):
        return "BROKEN", new
    if isinstance(old, str) or all(getattr(old, name) is None for name in ("resistance", "apparent_resistivity", "ip")):
        plan = not isinstance(old, str) and not isinstance(new, str)
        return ("BROKEN", "positions") if plan and "positions" in differences(old, new) else ("not read then", "")
    if not (found := differences(old, new)):
        return "the same", ""
    if case is not None and not is_right(case, old):
        return "misread then", ""
    for end, (commits, allowed, reason) in CORRECTED.items():
        if path.as_posix().endswith(end) and commit in commits and found <= set(allowed.split()):
            return "corrected", reason
    return "BROKEN", new if isinstance(new, str) else f"these differ: {', '.join(sorted(found))}"


def main(arguments):
    data = os.environ.get("BACKSOLVE_FIELD_DATA")
    shared = Path(arguments[0]) if arguments else Path(data).resolve().parent if data else ROOT.parent / "shared"
    if not shared.is_dir():
        if arguments:
            sys.exit(f"{shared} is no folder")
        print(f"There is no folder {shared}, so only the seeded files are read.")
    broken = False
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        jobs = [*seeded_jobs(folder), *shared_jobs(shared)]
        (folder / "jobs").write_bytes(pickle.dumps([job[:2] for job in jobs]))
        now = read_with(None, folder)
        for commit in RELEASES:
            counts, lines = Counter(), {}
            for (path, options, case), old, new in zip(jobs, read_with(commit, folder), now, strict=True):
                word, details = verdict(commit, path, case, old, new)
                counts[word] += 1
                if details:
                    given = "".join(f" --{option} {value}" for option, value in options.items() if value)
                    lines.setdefault((path, word), f"  {word}: {path}{given * (word == 'BROKEN')}: {details}")
            print(
                f"{commit}, {len(jobs)} readings of files: " + ", ".join(f"{n} {w}" for w, n in sorted(counts.items()))
            )
            print(*lines.values(), sep="\n")
            broken |= "BROKEN" in counts
    return int(broken)


if __name__ == "__main__":
    sys.exit(read_all(Path(sys.argv[2])) if sys.argv[1:2] == ["--read"] else main(sys.argv[1:]))
