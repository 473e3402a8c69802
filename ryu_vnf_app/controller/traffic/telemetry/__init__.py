"""What the counters show: rates, loads, forecasts and losses."""
