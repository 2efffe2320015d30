"""Read observations as people download and save them."""
