"""The package's front doors: what importing them costs, and what they say."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
import textwrap

import pytest
from support.models import ROOT
from support.public import PUBLIC

PACKAGES = sorted(
    ".".join(path.relative_to(ROOT).parts[:-1]) for path in (ROOT / "flicker_diffusers").rglob("__init__.py")
)


def test_the_command_line_reads_its_flags_without_torch():
    program = """
        import sys
        from flicker_diffusers.cli import _parsing, _preflight
        _parsing.options_of("train", ["--preset", "tiny"])
        print(*sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(program)], capture_output=True, text=True, check=True)
    assert "tyro" in done.stdout.split() and "torch" not in done.stdout.split()


def test_the_schedulers_import_none_of_the_packages_for_data_and_plots():
    grimp = pytest.importorskip("grimp")
    graph = grimp.build_graph("flicker_diffusers", include_external_packages=True, cache_dir=None)
    reached = graph.find_upstream_modules("flicker_diffusers.scheduler", as_package=True)
    assert "diffusers" in reached and not reached & {"datasets", "matplotlib", "transformers", "tyro"}


@pytest.mark.parametrize("name", PACKAGES)
def test_a_package_has_all_that_it_offers(name):
    package = importlib.import_module(name)
    assert package.__doc__ and package.__all__
    assert [offered for offered in package.__all__ if not hasattr(package, offered)] == []


def test_the_contract_finds_an_import_of_another_packages_private_module():
    grimp = pytest.importorskip("grimp")
    from support.contracts import trespasses

    graph = grimp.ImportGraph()
    for module in ("top", "top.a", "top.b"):
        graph.add_module(module)
    for importer, imported in (("a", "a._x"), ("a.y", "a._x"), ("b.z", "a._x"), ("b.z", "_shared"), ("b.z", "a.y")):
        graph.add_import(importer=f"top.{importer}", imported=f"top.{imported}")
    assert trespasses(graph) == [("top.b.z", "top.a._x")]


def public_callables():
    for module, names in PUBLIC.items():
        for name in names.split():
            member = getattr(importlib.import_module(f"flicker_diffusers{module}"), name)
            if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, Exception)):
                yield pytest.param(member, id=name)
            for method, function in inspect.getmembers(member, inspect.isroutine) if inspect.isclass(member) else ():
                is_ours = (getattr(function, "__module__", None) or "").startswith("flicker_diffusers")
                is_offered = method == "__call__" or not (
                    method.startswith("_") or method in ("as_model", "solver_for", "check_handover")
                )
                if is_ours and is_offered:
                    yield pytest.param(function, id=f"{name}.{method}")


@pytest.mark.parametrize("member", list(public_callables()))
def test_a_public_docstring_describes_each_argument_and_the_result(member):
    text = inspect.getdoc(member)
    assert text
    if dataclasses.is_dataclass(member) and member.__name__.endswith("Settings"):
        return  # their fields are the commands' flags, and `--help` describes them
    signature = inspect.signature(member)
    described = re.findall(r"^    \**(\w+):", text, re.MULTILINE)
    assert [name for name in signature.parameters if name not in ("self", *described)] == []
    if not inspect.isclass(member):
        assert ("Returns:" in text) == (signature.return_annotation is not None)


def test_the_reference_page_has_every_public_name():
    listed = set(re.findall(r"^::: flicker_diffusers(\S*)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M))
    assert listed == {f"{module}.{name}" for module, names in PUBLIC.items() for name in names.split()} - {
        ".__version__"
    }
