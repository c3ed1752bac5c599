"""What a fit yields: posterior, forecasts, diagnostics, tables and files."""
