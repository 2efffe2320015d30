"""Questions asked of a model: how far it strays from the ODE, and whether addiction dies out."""
