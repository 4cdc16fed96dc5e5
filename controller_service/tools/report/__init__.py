"""One self-contained HTML page on a run: `run` gathers numbers, `charts` picks plots and `page` lays them out."""
