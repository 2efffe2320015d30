"""Read files of observed counts, as people download and save them, into one tidy form.

`read.py` has `read_observations`, which builds the frame. The modules of `core/data` find the table, its periods and
its numbers, since a model's own data files are read in the same way.
"""
