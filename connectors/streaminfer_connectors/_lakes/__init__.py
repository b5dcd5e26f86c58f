"""Lake tables: folders of Parquet files, with a log that says which of them make up each version."""
