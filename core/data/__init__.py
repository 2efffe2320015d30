"""Dates and data files, as people write and save them.

`calendar` relates a model's time to the calendar. The other modules read tables, for a model's numbers and for the
observations of a fit. Such files have titles above the table and notes below it, and many ways of writing a date or a
number. The readers work out whatever the file itself proves. Where two readings are possible they do not guess, but
stop and name the option that settles it. Every file passes through these modules in turn:

1. `sheets`: from bytes to rows of clean text.
2. `layout`: from rows to a table with a header.
3. `timeline`: each row's period, from its columns of time. `periods` reads a single label such as "2019 Q1".
4. `columns` and `numbers`: labels, numbers, missing values and censored counts.

For a model, `inline` replaces each `file` by its numbers. `selection` picks the rows and the column, with the help of
`side_by_side`. Then `parameters` and `row_times` make a parameter of them, and `groups` makes groups and their mixing.

A contact network is read by `edge_list`, and `edge_file` works out how its file is laid out.
"""
