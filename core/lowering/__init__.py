"""Lowering: rewrite the conveniences of a model file in the few terms that the engines know.

An engine knows only counts, reactions and formulas in time. It never hears of a group, a calendar or a spreadsheet.
Each module here takes one feature of the model file down to those terms:

1. `groups` crosses the kinds of group into *strata*, such as the young people of one town.
2. `expansion` makes a copy of every compartment and transition for each stratum. `group_rates` writes each copy's rate,
   with the `mixing` between groups, and `starts` says how many people start in it. `whole_people` rounds them.
3. `parts` goes the other way, and finds the copies that a name such as "A" or "A[young]" stands for.
4. `time_formulas` writes a table of times and values, and the word `year`, as formulas in t.
5. `interventions` and `outputs` are the two features that an engine does have to know of, in their plainest form.
6. `reactions` has what all of this ends in, the parts of a reaction network. `wholes` keeps results about groups short.

Three more refuse a declaration that cannot be lowered. `schema` checks the shapes of its values, `declared_names`
checks its names and its size, and `origins` finds the file and the line to blame.
"""
