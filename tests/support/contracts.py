"""A contract for import-linter, whose own wildcards cannot match the start of a name."""

from importlinter import Contract, ContractCheck, output


def package_of(graph, module):
    return module if graph.find_children(module) else module.rpartition(".")[0]


def trespasses(graph):
    """Imports of an underscore module from outside its package. Those at the root serve the whole project."""
    found = []
    for module in sorted(graph.modules):
        owner, _, name = module.rpartition(".")
        if name.startswith("_") and "." in owner:
            importers = sorted(graph.find_modules_that_directly_import(module))
            found += [(importer, module) for importer in importers if package_of(graph, importer) != owner]
    return found


class PrivateModules(Contract):
    def check(self, graph, verbose):
        found = trespasses(graph)
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for importer, module in check.metadata["found"]:
            output.print_error(f"{importer} imports {module}. Import the name from its package.")
