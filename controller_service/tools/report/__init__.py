"""One self-contained HTML page on a run: `run` gathers the numbers, `charts` draws them and `page` lays them out."""
