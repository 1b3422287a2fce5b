"""The structure of a study's model, where calib can see it."""

from calib.findings import Findings
from calib.simulate.cohorts.model import CohortModel
from calib.simulate.compartments.model import CompartmentModel
from calib.simulate.equations import describe
from calib.study.plan import Plan


def structure(plan: Plan) -> Findings:
    model, comparator = plan.model.simulator, plan.comparator
    if isinstance(model, CompartmentModel):
        solver = model.prepare(None)[0]
        flows, equations = describe(system := solver.system)
        facts = {
            "states": len(system.states),
            "euler_step": system.euler_step,
            "tolerance": solver.tolerance,
        }
        tables = {"model_structure": flows, "model_equations": equations}
        return Findings(tables, facts={"model": facts})
    if isinstance(model, CohortModel):
        parts = model.structure(comparator.apply(plan.all_priors.base_case), comparator.name)
        return Findings({"model_structure": parts} if len(parts) else {})
    return Findings()
