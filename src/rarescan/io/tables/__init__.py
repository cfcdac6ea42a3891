"""Users' tables: text, workbooks, Parquet and DataFrames."""
