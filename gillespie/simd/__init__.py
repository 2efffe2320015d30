"""The direct method for many replicates side by side, which is what the engine "ssa" usually runs.

A SIMD instruction (single instruction, multiple data) does the same arithmetic on several numbers at once. Each of
those numbers is in a *lane*, and here each lane is one replicate. The algorithm and the random draws are those of
`../direct.py`, so read that first. The speed comes from writing a loop for each model that has no branches.

Reading order:

1. `layout.py` says where the state of each lane is kept.
2. `codegen.py` writes the loop. `print(opioidsim.kernel_source("spar"))` shows a result.
3. `driver.py` compiles it, and takes blocks of lanes from stop to stop.
4. `codegen_single.py` writes another loop, for runs with too few replicates to fill the lanes.
5. `codegen_outputs.py` adds to both loops the lines that keep a model's outputs.
"""
