"""The deterministic engine: integration and equilibria."""
