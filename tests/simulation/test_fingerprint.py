"""A simulator's digest follows what it reads, and ignores what it counts."""

import subprocess
import sys
from functools import partial
from unittest.mock import Mock

import pytest

from botorch_safeslope.simulation.fingerprint import fingerprint, first_fingerprint

PRELUDE = "import dataclasses, functools, types, numpy as np\n"


def defined(source):
    names = {"__name__": "model"}
    exec(PRELUDE + source, names)
    return names["f"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: x + @",
        "def f(x): 'Version @.'",
        "N = @\nf = lambda x: x + N",
        "N = @.5\nf = lambda x: [x + N for _ in 'ab']",
        "f = (lambda n: lambda x: x + n)(@)",
        "f = lambda x, n=@: x + n",
        "f = lambda x, *, n=(@, 1): x + n[0]",
        "P = {'a': @.5}\nf = lambda x: x + P['a']",
        "P = [@.5]\nf = lambda x: x + P[0]",
        "A = np.eye(2) * @\nf = lambda x: A.dot(x)",
        "P = types.SimpleNamespace(a=@.5)\nf = lambda x: x + P.a",
        "N = @\ng = lambda x: x + N\nh = lambda x: g(x)\nf = lambda x: h(x)",
        "f = functools.partial(lambda x, n: x + n, n=@)",
        "f = functools.lru_cache(lambda x: x + @)",
        "class M:\n def __init__(s): s.a = @.5\n def __call__(s, x): return x + s.a\nf = M()",
        "class M:\n def __init__(s): s.a = @.5\n def run(s, x): return x + s.a\nf = M().run",
    ],
)
@pytest.mark.parametrize("digest", [fingerprint, first_fingerprint])
def test_a_changed_constant_changes_it(digest, source):
    first, again, other = (digest(defined(source.replace("@", n))) for n in "334")
    assert first == again != other


@pytest.mark.parametrize(
    "source",
    [
        "n = 0\ndef f(x):\n global n\n n += 1",
        "def g():\n n = 0.0\n def f(x):\n  nonlocal n\n  n += x\n return f\nf = g()",
        "f = (lambda log: lambda x: log.append(x))([])",
        "def f(x, log=[]): log.append({'x': x})",
        "n = [0.0]\ndef f(x): n[0] += x",
        "n = {}\ndef f(x): n['last'] = x",
        "n = np.zeros(1)\ndef f(x): n[0] += 1",
        "n = {'calls': 0}\ndef bump(c): c['calls'] += 1\nf = lambda x: bump(n)",
        "n = types.SimpleNamespace(t=0.0)\ndef f(x): n.t += x",
        "def f(x): f.calls += 1\nf.calls = 0",
        "from random import gauss\nf = lambda x: gauss(x, 1)",
        "class M:\n t = 0.0\n def step(s): s.t += 1\n def __call__(s, x): s.step()\nf = M()",
        "class M:\n def __init__(s): s.xs = []\n def __call__(s, x): s.xs.append(x)\nf = M()",
    ],
)
def test_its_own_counters_and_logs_do_not(source):
    function = defined(source)
    before = first_fingerprint(function)
    function(0.5)
    assert first_fingerprint(function) == before
    assert first_fingerprint(defined(source)) == before  # As after a restart.


def test_nor_do_those_of_a_method_among_others():
    model = defined("class M:\n def run(s, x): s.last = x\nf = M()")
    before = first_fingerprint((model.run, abs, 2))
    model.run(0.5)
    assert first_fingerprint((model.run, abs, 2)) == before


def test_a_helper_that_is_defined_anew_changes_even_the_first():
    function = defined("g = lambda x: x + 1\nf = lambda x: g(x)")
    before = first_fingerprint(function)
    exec("g = lambda x: x + 2", function.__globals__)
    assert first_fingerprint(function) != before


def test_a_value_that_is_set_anew_changes_the_present_one():
    function = defined("P = {'limit': 1.0}\nf = lambda x: x < P['limit']")
    before = fingerprint(function)
    function.__globals__["P"]["limit"] = 2.0
    assert fingerprint(function) != before


def test_nor_do_those_of_a_mock():
    function = Mock(side_effect=partial(round, ndigits=1))
    before = first_fingerprint(function)
    function(0.5)
    assert first_fingerprint(function) == before


def test_it_is_the_same_in_another_process():
    source = "S = {'a', 'b'}\nA = np.ones(2)\nf = lambda x, o=object(): x in {'a', 'b'} | S or A"
    code = f"from {fingerprint.__module__} import *\n{PRELUDE}{source}\nprint(fingerprint(f))"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.strip() == fingerprint(defined(source))
