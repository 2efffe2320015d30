"""Keep the module paths of release 0.1 working.

A pickle names each class by the module in which it stood when the pickle was written, and a script may import from
such a module too. Release 0.2 moved most modules into subfolders. When Python cannot find an old module, the finder
here supplies a stand-in, which looks up each name in the module's new home.
"""

import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

PACKAGE = "opioidsim"

# Each old module, and the module that took its place.
MOVED = {
    "abm.clocks": "abm.sellke.thresholds",
    "abm.contacts": "abm.contact_network",
    "abm.draws": "abm.distributions",
    "abm.heap": "abm.sellke.bucket_queue",
    "abm.laws": "abm.sellke.coupled_distributions",
    "abm.loop": "abm.sellke.event_loop",
    "abm.luck": "abm.sellke.rng",
    "abm.memory": "abm.ram_limit",
    "abm.moves": "abm.sellke.transitions",
    "abm.population": "abm.sellke.driver",
    "abm.rules": "abm.hazards",
    "abm.world": "abm.sellke.state",
    "analysis.branching": "analysis.extinction.branching",
    "analysis.chain": "analysis.master_equation.generator",
    "analysis.design": "analysis.sensitivity.sampling",
    "analysis.distribution": "analysis.master_equation.distribution",
    "analysis.extinction": "analysis.extinction.methods",
    "analysis.lifetime": "analysis.master_equation.quasi_stationary",
    "analysis.maps": "analysis.sensitivity.parameter_map",
    "analysis.master": "analysis.master_equation.solver",
    "analysis.noise": "analysis.linear_noise",
    "analysis.observations.layout": "core.data.layout",
    "analysis.observations.numbers": "core.data.numbers",
    "analysis.observations.periods": "core.data.periods",
    "analysis.observations.sheets": "core.data.sheets",
    "analysis.observations.timeline": "core.data.timeline",
    "analysis.outcome": "analysis.extinction.result",
    "analysis.prcc": "analysis.sensitivity.prcc",
    "analysis.propagate": "analysis.master_equation.uniformisation",
    "analysis.sampling": "analysis.extinction.monte_carlo",
    "analysis.sobol": "analysis.sensitivity.sobol",
    "analysis.splitting": "analysis.extinction.splitting",
    "analysis.states": "analysis.master_equation.state_space",
    "app.campaigns": "app.cli.scenarios",
    "app.chance": "app.cli.extinction",
    "app.commands": "app.cli.options",
    "app.comparison_plots": "app.plots.convergence",
    "app.diagram": "app.plots.diagram",
    "app.engine_plots": "app.plots.engines",
    "app.extinction_plots": "app.plots.extinction",
    "app.files": "app.output_files",
    "app.fit_plots": "app.plots.fit",
    "app.fitting": "app.cli.fit",
    "app.noise_plots": "app.plots.linear_noise",
    "app.options": "app.cli.options",
    "app.people_plots": "app.plots.histories",
    "app.plots": "app.plots.run",
    "app.policies": "app.cli.scenarios",
    "app.questions": "app.cli.extinction",
    "app.scenario_plots": "app.plots.scenarios",
    "app.stored": "app.cli.sweep",
    "app.study": "app.experiment",
    "app.style": "app.plots.style",
    "app.toolbox": "app.cli.analyze",
    "app.toolbox_plots": "app.plots.bifurcation",
    "core.agentschema": "core.model.schema_agents",
    "core.base": "core.model.base",
    "core.catalogue": "core.model.catalogue",
    "core.codegen": "core.compile.codegen",
    "core.display": "core.results.display",
    "core.edges": "core.data.edge_list",
    "core.ensembles": "core.results.statistics",
    "core.entry": "core.model.schema_base",
    "core.evaluate": "core.expressions.evaluate",
    "core.events": "core.rates.triggers",
    "core.expr": "core.expressions.tree",
    "core.formulas": "core.rates.structure",
    "core.history": "core.results.histories",
    "core.inputs": "core.model.varied_inputs",
    "core.intervals": "core.expressions.interval_arithmetic",
    "core.jit": "core.compile.cache",
    "core.jitmath": "core.compile.numba_tools",
    "core.kinetics": "core.rates.kinetics",
    "core.model": "core.model.compartmental",
    "core.modelfile": "core.model.toml_file",
    "core.names": "core.model.name_resolution",
    "core.network": "core.model.reaction_network",
    "core.parse": "core.expressions.parse",
    "core.policy": "core.model.policy",
    "core.ratecode": "core.compile.rate_functions",
    "core.reactions": "core.model.reaction_model",
    "core.results": "core.results.run",
    "core.schedule": "core.rates.time_segments",
    "core.schema": "core.model.schema",
    "core.selection": "core.model.selection",
    "core.survival": "core.results.kaplan_meier",
    "core.threads": "core.parallel",
    "core.wording": "core.model.describe",
    "gillespie.coupled": "gillespie.next_reaction",
    "gillespie.ensemble": "gillespie.first_passage",
    "gillespie.lanecode": "gillespie.simd.codegen",
    "gillespie.lanes": "gillespie.simd.driver",
    "gillespie.leap": "gillespie.tau_leap",
    "gillespie.mechanism": "gillespie.arrays",
    "gillespie.points": "gillespie.poisson_paths",
    "gillespie.random": "gillespie.rng",
    "gillespie.reference": "gillespie.direct_numpy",
    "gillespie.serial": "gillespie.scalar_driver",
    "gillespie.solocode": "gillespie.simd.codegen_single",
    "gillespie.weighted": "gillespie.weighted_ensemble",
    "harness.agents": "abm.engine",
    "harness.checks": "harness.convergence.equivalence_tests",
    "harness.cluster": "harness.execution.dask_cluster",
    "harness.compare": "harness.convergence.compare",
    "harness.comparison": "harness.convergence.result",
    "harness.ensemble": "harness.replicates",
    "harness.findings": "harness.convergence.findings",
    "harness.processes": "harness.execution.process_pool",
    "harness.progress": "harness.execution.progress",
    "harness.sizing": "harness.convergence.sample_size",
    "harness.studies": "harness.sweeps",
    "harness.studies.design": "harness.sweeps.grid",
    "harness.studies.folder": "harness.sweeps.folder",
    "harness.studies.pieces": "harness.sweeps.pieces",
    "harness.studies.run": "harness.sweeps.on_disk",
    "harness.studies.studyfile": "harness.sweeps.study_file",
    "harness.sweep": "harness.sweeps.in_memory",
    "harness.targets": "harness.convergence.ode_predictions",
    "harness.workload": "harness.cost",
    "ode.arclength": "ode.steady_states.arclength",
    "ode.batch": "ode.batch.solver",
    "ode.batchcode": "ode.batch.codegen",
    "ode.batchloop": "ode.batch.loop",
    "ode.continuation": "ode.steady_states.continuation",
    "ode.equilibria": "ode.steady_states.equilibria",
    "ode.field": "ode.vector_field",
    "ode.free": "ode.steady_states.disease_free",
    "ode.noise": "ode.linear_noise",
    "ode.slopes": "ode.derivatives",
    "ode.steppers": "ode.batch.steppers",
    "ode.tangents": "ode.sensitivity_equations",
    "ode.threshold": "ode.steady_states.r0",
    "ode.thresholdform": "ode.steady_states.r0_formula",
    "ode.timing": "ode.batch.breakpoints",
}

# Each old name of a class, and its new name.
RENAMED = {"BaseModel": "AbstractModel", "Network": "ReactionNetwork"}

# Small helpers that left their modules for one of these.
_SHARED_HOMES = ("core.validate", "core.typing", "core.results.paths", "core.lowering.starts")


def find_moved_name(old_module: str, name: str) -> Any:
    """Return what used to be `old_module.name`, or raise AttributeError as a module does."""
    new_home = MOVED[old_module.removeprefix(f"{PACKAGE}.")]
    if not name.startswith("__") and not _is_submodule(old_module, name):
        for home in (new_home, *_SHARED_HOMES):
            names = vars(importlib.import_module(f"{PACKAGE}.{home}"))
            if RENAMED.get(name, name) in names:
                return names[RENAMED.get(name, name)]
        package = importlib.import_module(PACKAGE)
        if name in package.__all__:
            return getattr(package, name)
    raise AttributeError(f"module {old_module!r} has no attribute {name!r}. Its contents moved to {new_home}.")


def _is_submodule(module: str, name: str) -> bool:
    """Some old modules are folders now. `from folder import submodule` asks for the attribute before it imports."""
    return hasattr(sys.modules[module], "__path__") and importlib.util.find_spec(f"{module}.{name}") is not None


class OldPathFinder:
    """An import hook that supplies a stand-in for each module in `MOVED`. Python asks it last."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        """Claim the module if it is one that moved."""
        if not name.startswith(f"{PACKAGE}.") or name.removeprefix(f"{PACKAGE}.") not in MOVED:
            return None
        had_submodules = any(f"{PACKAGE}.{old}".startswith(f"{name}.") for old in MOVED)
        return importlib.machinery.ModuleSpec(name, self, is_package=had_submodules)  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        """Let Python make an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Make the empty module pass every request on to the new home."""
        vars(module)["__getattr__"] = lambda name: find_moved_name(module.__name__, name)


def install() -> None:
    """Add the finder to Python's import system."""
    sys.meta_path.append(OldPathFinder())
