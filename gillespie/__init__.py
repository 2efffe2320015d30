"""Count processes: exact simulation and tau-leaping."""
