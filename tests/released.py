"""How the samples in data/release_* were made, by running this code on each release.

`python -m tests.released FOLDER` wrote those of 0.2.0, beside its study file and model. Never
write a release's samples again with later code.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import numpy as np

from botorch_safeslope import (
    Grid,
    Limit,
    MaternPrior,
    Range,
    SafeTuner,
    Simulator,
    SimulatorPrior,
    Study,
    TablePrior,
    read_journal,
)
from botorch_safeslope.cli import main

GRID = Grid.linspace([[0.0, 0.0], [1.0, 1.0]], 21, names=["kp", "kd"])
CENTRES = (0.55, 0.5) + 0.05 * np.column_stack([np.cos(np.arange(24)), np.sin(1.7 * np.arange(24))])


def bowl(X, centre=(0.6, 0.5)):
    return 4 * ((np.asarray(X) - centre) ** 2).sum(-1) - 1.5


def simulators(sign=1):
    return SimulatorPrior(
        lambda X: sign * bowl(X, (0.55, 0.5)), lambda X: sign * bowl(X, CENTRES[:, None])
    )


def table():
    rows = Grid.linspace(GRID.bounds, 6).points
    return TablePrior(rows, bowl(rows, (0.55, 0.5)))


def case(prior, sign=1, heat=False):
    """Return a function from a journal to a tuner, and one from a point to cost and limits."""

    def tuner(journal):
        limit = Limit(MaternPrior(0.5, 2.0), noise_sd=0.005, lower=-1.0, upper=2.0)
        options = {"maximize": sign < 0, "limits": {"heat": limit} if heat else None}
        return SafeTuner(
            GRID, prior(), [[0.2, 0.3]], 0.0, noise_sd=0.01, journal=journal, **options
        )

    return tuner, lambda x: (sign * float(bowl(x)), {"heat": float(x[0])} if heat else None)


CASES = {
    "matern": case(lambda: MaternPrior(1.5, [0.6, 0.8])),
    "simulator": case(simulators, heat=True),
    "table": case(table),
    "maximize": case(lambda: simulators(-1), sign=-1),
    "mismatch": case(simulators),
    "long_mismatch": case(simulators),
}


def model(kp, ti, gain):
    return {"iae": ti / (10 * kp * gain), "overshoot": 20 * kp * gain / ti}


def oven(x):
    return model(**x, gain=0.62)


def oven_study(journal, simulator=None):
    return Study(
        {"kp": Range(1, 15), "ti": Range(40, 240, log=True)},
        minimize="iae",
        upper={"overshoot": 1.0},
        start={"kp": 3.3, "ti": 173},
        simulator=simulator,
        journal=journal,
    )


def simulated_study(journal):
    return oven_study(journal, Simulator(model, {"gain": "0.6 +- 10%"}, calls_per_trial=40))


def mixer(x):
    stir = x["speed"] / 100 * (1.1 if x["blade"] == "wide" else 1.0)
    return {"output": stir + x["dose"] - 0.05 * x["load"], "heat": 20 + 4 * stir + x["load"]}


def mixer_study(journal):
    return Study(
        {"speed": Range(100, 900, step=10), "dose": [0.1, 0.2, 0.4], "blade": ["slim", "wide"]},
        maximize="output",
        upper={"heat": 55},
        lower={"heat": 5},
        start={"speed": 200, "dose": 0.2, "blade": "slim"},
        context={"load": Range(2, 8)},
        noise={"output": 0.01, "heat": 0.1},
        journal=journal,
    )


# By name: a function from a journal to a study, one from a point to its readings, and a context.
STUDIES = {
    "study": (oven_study, oven, None),
    "study_simulator": (simulated_study, oven, None),
    "study_eventful": (mixer_study, mixer, {"load": 4}),
}


def shape_of(member):
    """Return a function's parameters as `[name, kind, default]`, and "value" for anything else."""
    if not callable(member):
        return "value"
    return [
        [name, parameter.kind.name, plain(parameter.default)]
        for name, parameter in inspect.signature(member).parameters.items()
        if not name.startswith("_")
    ]


def plain(default):
    if default is inspect.Parameter.empty:
        return "required"
    text = getattr(default, "__name__", repr(default))
    # An address, a factory or an object of the package's own is nothing that a caller could write.
    is_own = type(default).__module__.startswith("botorch_safeslope")
    return "optional" if is_own or "<" in text else text


def describe(path):
    """Describe a public name and, if it is a class, the members that the package gives it."""
    thing = pkgutil.resolve_name(path)
    if not inspect.isclass(thing):
        return {path: shape_of(thing)}
    if issubclass(thing, BaseException):
        return {path: {"bases": [base.__name__ for base in thing.__mro__]}}
    if issubclass(thing, enum.Enum):
        return {path: {"members": [f"{item.name}={item.value}" for item in thing]}}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    found = {f"{path}.{field.name}": "value" for field in fields if field.name[0] != "_"}
    # A state with private fields is made by its `initial`.
    found[path] = "value" if hasattr(thing, "initial") else shape_of(thing)
    for base in thing.__mro__:
        for name in vars(base) if base.__module__.startswith("botorch_safeslope") else ():
            if not name.startswith("_") or name in ("__call__", "__getitem__", "__len__"):
                found[f"{path}.{name}"] = shape_of(getattr(thing, name))
    return found


def printed(*words, status=0):
    """Run a command, and return what it wrote: to standard error, if it is to be refused."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    assert code == status, err.getvalue()
    return (err if status else out).getvalue()


def answer(*words):
    return json.loads(printed(*words, "--json"))


def typed(values):
    return [f"{name}={value}" for name, value in values.items()]


def commands():
    """Return each command's flags and choices, and under "" those of `safeslope` itself."""
    found = {}
    for command in "", *re.findall(r"^    (\w+)", printed("--help"), re.MULTILINE):
        shown = printed(*command.split(), "--help")
        words = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", shown))
        lists = re.findall(r"\{(.*?)\}", shown)
        for flag in {"--tasks", "--methods"} & words:
            lists += re.findall(r"some of (.*?);", printed(command, flag, "unknown", status=2))
        found[command] = sorted(words | set(re.findall(r"[\w-]+", " ".join(lists))))
    return found


def record_tuner(name, path):
    build, plant = CASES[name]
    tuner = build(path)
    for trial in range(1, 6):
        x = tuner.ask()
        cost, limits = plant(x)
        tuner.tell(x, cost + 0.75 * (name == "mismatch" and trial == 5), limits=limits)
    return tuner


def record_study(name, path):
    build, rig, context = STUDIES[name]
    study = build(path)
    for _ in range(4):
        study.tell(x := study.ask(context), rig(x))
    if name == "study_eventful":
        study.tell_failure({"speed": 100, "dose": 0.4, "blade": "wide", "load": 8}, note="Jammed")
        study.tell(x := {"speed": 850, "dose": 0.4, "blade": "wide", "load": 4}, rig(x))
        study.tell(x := study.ask({"load": 4.5}), rig(x), note="Taken back")
        study.undo()
        study.cancel(x)
        study.tell(x := study.ask(context), {"output": rig(x)["output"]}, note="No heat was read")
        study.ask(context)
    return study


def record_study_file(folder):
    file = folder / "oven.toml"
    rig = runpy.run_path(str(folder / "oven_model.py"))["rig"]
    for note in "", "Door at 21 °C", '=1+1, "quoted"':
        printed("tell", file, *typed(rig(**answer("ask", file, "load=4"))), "--note", note)
    printed("tell", file, "kp=9", "ti=80", "mode=firm", "load=8", "--failed")
    printed("tell", file, "kp=3.1", "ti=165", "mode=soft", "load=5", "iae=8.83")
    printed("status", file)
    printed("ask", file, "load=4")
    # A file gets a byte-order mark if it is not ASCII; standard output never does.
    printed("export", file, "-o", folder / "oven.csv")
    (folder / "oven_stdout.csv").write_bytes(printed("export", file).encode())
    return Study.load(file)


def freeze(folder):
    names = re.findall(r"^::: (\S+)", Path("docs/api.md").read_text(), re.MULTILINE)
    api, modules, histories = {}, {}, {}
    for name in names:
        # A prior's `surrogate` takes internal types.
        api |= {k: v for k, v in describe(name).items() if not k.endswith("Prior.surrogate")}
        home = pkgutil.resolve_name(name).__module__
        modules.setdefault(home, []).append(name.rpartition(".")[2])
    recorded = {
        name: record_tuner(name, folder / f"{name}.jsonl")
        for name in ("matern", "simulator", "mismatch")
    }
    recorded |= {name: record_study(name, folder / f"{name}.jsonl") for name in STUDIES}
    recorded["oven_trials"] = record_study_file(folder)
    for name, run in recorded.items():
        histories[name] = {"status": run.status, "history": run.history}
        histories[name]["read_journal"] = read_journal(folder / f"{name}.jsonl")
        if isinstance(run, Study):
            histories[name]["pending"] = run.pending
    histories["oven_trials"]["status_json"] = answer("status", folder / "oven.toml")
    samples = {"api": api, "commands": commands(), "histories": histories, "modules": modules}
    for name, content in samples.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for lock in folder.glob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
