"""The levels that a fit has seen, in the form in which the pipeline looks for new ones."""

from sojourn.modelling.design import Design
from sojourn.modelling.formulas import parse
from sojourn.modelling.names import written
from sojourn.models.demand.encoding.formulas import ABSORB
from sojourn.models.demand.fitted import Fitted
from sojourn.statistics.mapreduce import add_up


def fitted_designs(fitted: Fitted) -> list[Design]:
    """The designs for warnings of new levels. A level that any group saw is not new."""
    encodings = [fit.encoding for fit in fitted.groups.values()]
    baselines = [encoding.baseline.design for encoding in encodings]
    mixes = [encoding.mix.design for encoding in encodings]
    designs = [_with_all_levels(baselines), _with_all_levels(mixes)]
    absorbed = (term.column_levels for encoding in encodings for term in encoding.absorbed)
    seen = add_up({name: set(levels) for name, levels in columns.items()} for columns in absorbed) or {}
    in_formulas = {factor for design in designs for factor in design.levels}
    for name, levels in seen.items():
        formula = f"C({written(name)})"
        (factor,) = parse(formula, ABSORB).factors
        if factor not in in_formulas:
            designs.append(Design(formula=formula, key=ABSORB, levels={factor: sorted(levels)}, columns={}))
    return designs


def _with_all_levels(designs: list[Design]) -> Design:
    seen = add_up({factor: set(levels) for factor, levels in design.levels.items()} for design in designs)
    return designs[0].model_copy(update={"levels": {factor: sorted(levels) for factor, levels in seen.items()}})
