"""What cells mean: column names and kinds, numbers, dates and missing values, as Arrow arrays."""
