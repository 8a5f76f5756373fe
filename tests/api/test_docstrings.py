"""Each public name describes its arguments, what it returns and raises, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest
from api.public import PUBLIC, RESULTS

import fpe_internal as fpe

# Records inside a FitResult, whose example shows how they are reached.
WITHOUT_EXAMPLE = ("Estimate", "Comparison", "FittedCurve")


def own_text(item):
    """Not inherited, and not the signature that dataclasses and named tuples put in place of a missing docstring."""
    text = inspect.cleandoc(item.__doc__ or "")
    return "" if text.startswith(f"{getattr(item, '__name__', '')}(") else text


def sections(text):
    """NumPy style: a title, and a line of dashes under it."""
    _, *parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", text)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names that head an entry and have words of explanation under them."""
    heads = re.findall(r"(?m)^(\S.*)\n +\S", section)
    return {name.strip(" *") for head in heads for name in head.partition(":")[0].split(",")}


def checks_its_input(item):
    code = getattr(item, "__post_init__", None) if inspect.isclass(item) else item
    return code is not None and re.search(r"\braise\b|\bchecks\.", inspect.getsource(code)) is not None


def faults(item, needs_example=True):
    text = own_text(item)
    if not text:
        yield "no docstring"
    if not text or not callable(item):  # a property needs only its line
        return
    found = sections(text)
    if inspect.isclass(item) and issubclass(item, Exception):
        needs_example = item.__base__.__module__ == "builtins"  # a kind of warning is used like the one above it
    elif item in RESULTS:
        fields = item._fields if issubclass(item, tuple) else [field.name for field in dataclasses.fields(item)]
        listed = described(found.get("Attributes", ""))
        yield from (f"{name} is not described" for name in fields if name not in listed and not name.startswith("_"))
    else:
        signature, listed = inspect.signature(item), described(found.get("Parameters", ""))
        arguments = [name for name in signature.parameters if name != "self" and not name.startswith("_")]
        yield from (f"{name} is not described" for name in arguments if name not in listed)
        yield from (f"{name} is no argument" for name in sorted(listed - set(arguments)))
        returns = not inspect.isclass(item) and signature.return_annotation is not None
        if returns and not (found.get("Returns") or found.get("Yields", "")).strip():
            yield "no Returns"
        if checks_its_input(item) and not described(found.get("Raises", "")):
            yield "no Raises"
    if needs_example and not doctest.DocTestParser().get_examples(found.get("Examples", "")):
        yield "no example"


def failures_of_examples(text, name):
    """Nothing is defined beforehand: an example imports what it uses."""
    report = []
    doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        doctest.DocTestParser().get_doctest(text, {}, name, None, 0), out=report.append
    )
    return "".join(report)


@pytest.mark.parametrize("name", list(PUBLIC))
def test_a_public_name_is_described(name):
    assert list(faults(PUBLIC[name], needs_example=name not in WITHOUT_EXAMPLE)) == []


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in own_text(item)])
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = failures_of_examples(own_text(PUBLIC[name]), name)
    assert not report, report


SOUND = """Halve a number.

Parameters
----------
number
    An even one.

Returns
-------
int
    Its half.

Raises
------
ValueError
    If it is odd.

Examples
--------
>>> 4 // 2
2
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", []),
        (SOUND, "", ["no docstring"]),
        ("    An even one.\n", "", ["number is not described"]),
        ("number\n", "value\n", ["number is not described", "value is no argument"]),
        ("Returns", "Notes", ["no Returns"]),
        ("Raises", "Notes", ["no Raises"]),
        (">>> ", "", ["no example"]),
    ],
)
def test_each_omission_is_seen(old, new, expected):
    def halve(number: int) -> int:
        if number % 2:
            raise ValueError
        return number // 2

    halve.__doc__ = SOUND.replace(old, new)
    assert list(faults(halve)) == expected


def test_a_docstring_that_python_made_up_does_not_count():
    @dataclasses.dataclass(frozen=True)
    class Bare(fpe.Solver):
        pass

    assert Bare.__doc__
    assert list(faults(Bare)) == ["no docstring"]


def test_a_wrong_example_is_seen():
    assert not failures_of_examples(SOUND, "sound")
    assert "Expected" in failures_of_examples(SOUND.replace("4 //", "6 //"), "wrong")
    assert "NameError" in failures_of_examples(">>> fpe.CQ()", "without its import")
