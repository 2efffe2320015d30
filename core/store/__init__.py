"""Results on disk: Parquet tables beside a JSON manifest."""
