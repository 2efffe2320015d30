"""Write small SBML documents for the tests."""

import libsbml


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>", 1)[1]


def species(key, amount, extra='hasOnlySubstanceUnits="true" boundaryCondition="false"'):
    start = amount if isinstance(amount, str) else f'initialAmount="{amount}"'
    return f'<species id="{key}" compartment="cell" {start} {extra} constant="false"/>'


def reaction(law, uses=("X", 1), makes=None, inside="", extra='reversible="false" fast="false"'):
    sides = "".join(
        f'<listOf{side}><speciesReference species="{pair[0]}" stoichiometry="{pair[1]}" '
        f'constant="true"/></listOf{side}>'
        for side, pair in (("Reactants", uses), ("Products", makes))
        if pair
    )
    return f'<reaction id="R" {extra}>{sides}<kineticLaw>{mathml(law)}{inside}</kineticLaw></reaction>'


def event(trigger, inside="", initially="true", **sets):
    assignments = "".join(
        f'<eventAssignment variable="{key}">{mathml(value)}</eventAssignment>' for key, value in sets.items()
    )
    return (
        f'<event useValuesFromTriggerTime="true"><trigger initialValue="{initially}" '
        f'persistent="true">{mathml(trigger)}'
        f"</trigger>{inside}<listOfEventAssignments>{assignments}</listOfEventAssignments></event>"
    )


def document(attributes="", **lists):
    """By default, 100 of X decay at k = 0.5 in a cell of size 2."""
    parts = {
        "Compartments": '<compartment id="cell" size="2" constant="true"/>',
        "Species": species("X", 100),
        "Parameters": '<parameter id="k" value="0.5" constant="false"/>',
        "Reactions": reaction("k * X"),
    }
    body = "".join(f"<listOf{key}>{text}</listOf{key}>" for key, text in (parts | lists).items() if text)
    head = '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{head}<model id="m" {attributes}>{body}</model></sbml>'
