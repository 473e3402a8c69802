"""The papers' experiments. Each is a module with `run(settings) -> list[Table]`."""

PAPERS = ("cohen", "sang", "tomassilli", "crichigno", "lange")
