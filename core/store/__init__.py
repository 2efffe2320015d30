"""Keep results on disk, as Parquet tables beside a JSON manifest that says how they were made.

Read the modules in this order:

1. `runs` saves a run and opens it again, and `logs` does so for the histories of agents. `checkpoints` keeps
   the start of a run that resumed another.
2. `manifest` writes and checks the JSON, which holds the whole model and every setting.
3. `atomic` writes files so that a crash or a full disk never leaves half of one.
4. `methods` records the revision of each engine's method, to explain numbers that change between releases.
5. `dataset` converts a run for xarray.

Sweeps are stored with the same tools, by `harness/sweeps`.
"""
